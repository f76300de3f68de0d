package redisproto

import (
	"slices"
	"strconv"
	"strings"
	"sync"
)

// access is what a command needs. A command that is not listed here is in neither capability, so that one which a newer
// server or a module adds, or which an operator has renamed, is refused.
type access int

const (
	// neutral commands touch no key's value, and both capabilities have them.
	neutral access = iota
	reads
	writes
)

// command describes one command, or one subcommand such as "OBJECT ENCODING".
type command struct {
	access
	// keys returns the places of the keys among a command's words.
	keys func(words []string) []int
}

// span is for keys from one place to another, at a fixed distance. A last place below zero counts from the end.
func span(first, last, step int) func([]string) []int {
	return func(words []string) (places []int) {
		end := last
		if last < 0 {
			end += len(words)
		}
		for i := first; i <= end && i < len(words); i += step {
			places = append(places, i)
		}
		return places
	}
}

// counted is for keys whose number stands before them, at the given place. others has the places of any further keys.
func counted(at int, others ...int) func([]string) []int {
	return func(words []string) []int {
		if len(words) <= at {
			return nil
		}
		count, _ := strconv.Atoi(words[at]) // The server refuses a command whose count is no number.
		return slices.Concat(others, span(at+1, at+max(min(count, len(words)), 0), 1)(words))
	}
}

// afterStreams is for the keys of XREAD, which are the first half of what follows the word STREAMS.
func afterStreams(words []string) []int {
	for i := 1; i < len(words); i++ {
		switch asOption(words[i]) {
		case "GROUP":
			i += 2 // A group or a consumer may have the name STREAMS.
		case "STREAMS":
			return span(i+1, i+(len(words)-i-1)/2, 1)(words)
		}
	}
	return nil
}

// withOptions is for a first key, and those that follow one of some words, such as STORE.
func withOptions(options ...string) func([]string) []int {
	return func(words []string) []int {
		places := span(1, 1, 1)(words)
		for i := 2; i+1 < len(words); i++ {
			if slices.Contains(options, asOption(words[i])) {
				places = append(places, i+1)
			}
		}
		return places
	}
}

// commands has every command that can be granted. A test compares its access and its keys with what the server says of each.
var commands = sync.OnceValue(func() map[string]command {
	all := map[string]command{}
	add := func(needs access, keys func([]string) []int, names string) {
		for name := range strings.FieldsSeq(names) {
			all[strings.ReplaceAll(name, "|", " ")] = command{needs, keys}
		}
	}
	none := func([]string) []int { return nil }
	first, firstTwo, every, second := span(1, 1, 1), span(1, 2, 1), span(1, -1, 1), span(2, 2, 1)

	add(neutral, none, `PING ECHO TIME INFO QUIT SELECT HELLO AUTH RESET MULTI EXEC DISCARD UNWATCH WAIT WAITAOF READONLY READWRITE LASTSAVE
		SUBSCRIBE UNSUBSCRIBE PSUBSCRIBE PUNSUBSCRIBE PUBSUB|CHANNELS PUBSUB|NUMSUB PUBSUB|NUMPAT PUBSUB|SHARDCHANNELS PUBSUB|SHARDNUMSUB
		COMMAND COMMAND|COUNT COMMAND|DOCS COMMAND|INFO COMMAND|LIST COMMAND|GETKEYS
		CLIENT|ID CLIENT|INFO CLIENT|GETNAME CLIENT|SETNAME CLIENT|SETINFO CLIENT|TRACKING CLIENT|TRACKINGINFO CLIENT|CACHING CLIENT|GETREDIR`)
	add(neutral, every, `WATCH SSUBSCRIBE SUNSUBSCRIBE`)

	add(reads, none, `DBSIZE KEYS RANDOMKEY SCAN`)
	add(reads, first, `GET GETRANGE SUBSTR STRLEN GETBIT BITCOUNT BITPOS BITFIELD_RO TYPE TTL PTTL EXPIRETIME PEXPIRETIME DUMP
		HGET HMGET HGETALL HEXISTS HKEYS HVALS HLEN HSTRLEN HRANDFIELD HSCAN HTTL HPTTL HEXPIRETIME HPEXPIRETIME LINDEX LLEN LPOS LRANGE
		SCARD SISMEMBER SMISMEMBER SMEMBERS SRANDMEMBER SSCAN XLEN XPENDING XRANGE XREVRANGE
		ZCARD ZCOUNT ZLEXCOUNT ZSCORE ZMSCORE ZRANK ZREVRANK ZRANDMEMBER ZSCAN ZRANGE ZRANGEBYLEX ZRANGEBYSCORE ZREVRANGE ZREVRANGEBYLEX ZREVRANGEBYSCORE
		GEODIST GEOHASH GEOPOS GEOSEARCH GEORADIUS_RO GEORADIUSBYMEMBER_RO`)
	add(reads, firstTwo, `LCS`)
	add(reads, every, `EXISTS MGET TOUCH PFCOUNT SDIFF SINTER SUNION`)
	add(reads, second, `OBJECT|ENCODING OBJECT|FREQ OBJECT|IDLETIME OBJECT|REFCOUNT MEMORY|USAGE XINFO|STREAM XINFO|GROUPS XINFO|CONSUMERS`)
	add(reads, counted(1), `SINTERCARD ZDIFF ZINTER ZINTERCARD ZUNION`)
	add(reads, afterStreams, `XREAD`)
	add(reads, withOptions("BY", "GET"), `SORT_RO`)

	add(writes, none, `FLUSHDB PUBLISH SCRIPT|LOAD SCRIPT|EXISTS SCRIPT|FLUSH SCRIPT|KILL FUNCTION|LOAD FUNCTION|LIST FUNCTION|DELETE`)
	add(writes, first, `SET SETNX SETEX PSETEX GETSET GETDEL GETEX APPEND SETRANGE SETBIT BITFIELD INCR INCRBY INCRBYFLOAT DECR DECRBY
		EXPIRE EXPIREAT PEXPIRE PEXPIREAT PERSIST RESTORE SPUBLISH PFADD GEOADD
		HSET HSETNX HMSET HDEL HINCRBY HINCRBYFLOAT HEXPIRE HEXPIREAT HPEXPIRE HPEXPIREAT HPERSIST HGETDEL HGETEX HSETEX
		LPUSH LPUSHX RPUSH RPUSHX LPOP RPOP LINSERT LREM LSET LTRIM SADD SREM SPOP XADD XACK XCLAIM XAUTOCLAIM XDEL XSETID XTRIM
		ZADD ZINCRBY ZREM ZPOPMAX ZPOPMIN ZREMRANGEBYLEX ZREMRANGEBYRANK ZREMRANGEBYSCORE`)
	add(writes, firstTwo, `COPY RENAME RENAMENX LMOVE BLMOVE RPOPLPUSH BRPOPLPUSH SMOVE ZRANGESTORE GEOSEARCHSTORE`)
	add(writes, every, `DEL UNLINK PFMERGE SDIFFSTORE SINTERSTORE SUNIONSTORE`)
	add(writes, span(1, -1, 2), `MSET MSETNX`)
	add(writes, span(1, -2, 1), `BLPOP BRPOP BZPOPMAX BZPOPMIN`)
	add(writes, span(2, -1, 1), `BITOP`)
	add(writes, second, `XGROUP|CREATE XGROUP|CREATECONSUMER XGROUP|DELCONSUMER XGROUP|DESTROY XGROUP|SETID`)
	add(writes, counted(1), `LMPOP ZMPOP`)
	add(writes, counted(2), `BLMPOP BZMPOP EVAL EVALSHA EVAL_RO EVALSHA_RO FCALL FCALL_RO`)
	add(writes, counted(2, 1), `ZDIFFSTORE ZINTERSTORE ZUNIONSTORE`)
	add(writes, afterStreams, `XREADGROUP`)
	add(writes, withOptions("BY", "GET", "STORE"), `SORT`)
	add(writes, withOptions("STORE", "STOREDIST"), `GEORADIUS GEORADIUSBYMEMBER`)
	return all
})

// upper changes only ASCII letters, as the server does. Other letters can fold to ASCII ones.
func upper(word string) string {
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' {
			return r - 'a' + 'A'
		}
		return r
	}, word[:min(len(word), 40)])
}

// asOption returns a word as the server compares it with the names of a command's options, which is only up to a zero byte.
func asOption(word string) string {
	option, _, _ := strings.Cut(upper(word), "\x00")
	return option
}

// find returns a command's name, with its subcommand if it has one, and whether it is listed.
func find(words []string) (name string, c command, listed bool) {
	name = upper(words[0])
	if len(words) > 1 {
		if c, listed = commands()[name+" "+upper(words[1])]; listed {
			return name + " " + upper(words[1]), c, !strings.Contains(name, " ")
		}
	}
	c, listed = commands()[name]
	// COMMAND alone is listed, but not each of its subcommands.
	return name, c, listed && !strings.Contains(name, " ") && (name != "COMMAND" || len(words) == 1)
}
