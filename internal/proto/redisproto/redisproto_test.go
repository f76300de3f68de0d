package redisproto

import (
	"bufio"
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/gomodule/redigo/redis"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

func TestCommandsAgreeWithTheServersOwnFlags(t *testing.T) {
	server, err := redis.DialURL(storetest.NewRedis(t).URL)
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	checked := 0
	for name, c := range commands() {
		infos, err := redis.Values(server.Do("COMMAND", "INFO", strings.ReplaceAll(name, " ", "|")))
		if err != nil {
			t.Fatal(err)
		}
		info, known := infos[0].([]any)
		if !known {
			continue // It came with a later version of the server.
		}
		checked++
		flags, _ := redis.Strings(info[2], nil)
		categories, _ := redis.Strings(info[6], nil)
		canWrite := slices.Contains(flags, "write") || slices.Contains(flags, "may_replicate") && name != "PFCOUNT" || slices.Contains(categories, "@scripting")
		if slices.Contains(flags, "admin") || canWrite && c.access != writes || c.access == reads && !slices.Contains(flags, "readonly") {
			t.Errorf("%s has the access %d, and the server gives it %v %v", name, c.access, flags, categories)
		}
		if first, last, step := int(info[3].(int64)), int(info[4].(int64)), int(info[5].(int64)); first > 0 && !slices.Contains(flags, "movablekeys") {
			if words := make([]string, 7); !slices.Equal(c.keys(words), span(first, last, step)(words)) {
				t.Errorf("%s has its keys at %v, and the server says %d, %d, %d", name, c.keys(words), first, last, step)
			}
		}
	}
	if checked < 200 {
		t.Errorf("only %d commands were checked", checked)
	}
	for _, line := range []string{
		"EVAL x 2 a b c", "ZUNIONSTORE d 2 a b WEIGHTS 1 2", "XREAD COUNT 1 STREAMS a b 0 0", "XREADGROUP GROUP streams c STREAMS a >",
		"BLMPOP 0 2 a b LEFT", "SINTERCARD 1 a LIMIT 1", "SORT a STORE b", "GEORADIUS a 1 1 1 km STORE b",
	} {
		words := strings.Fields(line)
		want, err := redis.Strings(server.Do("COMMAND", redis.Args{"GETKEYS"}.AddFlat(words)...))
		if got, _ := statementOf(words, true, "0").Variables("redis.keys"); err != nil || !slices.Equal(got.([]string), want) {
			t.Errorf("%s: the keys are %v, and the server says %v (%v)", line, got, want, err)
		}
	}
}

// FuzzReadCommand checks that a command is sent on as the same words, and that describing it never fails.
func FuzzReadCommand(f *testing.F) {
	for _, seed := range []string{
		"*2\r\n$3\r\nGET\r\n$1\r\na\r\n", "PING\n", "*0\r\n*-1\r\nEVAL x 9223372036854775807\n", "*1\r\n$-1\r\n", "ZUNIONSTORE a\n", "XREAD STREAMS\n",
		"HELLO 3 SETNAME AUTH AUTH a b\n", "HELLO AUTH a b\n", "USE\n", "OBJECT ENCODING\n",
	} {
		f.Add([]byte(seed))
	}
	limit := bounds{words: 64, bytes: 1 << 16}
	f.Fuzz(func(t *testing.T, sent []byte) {
		words, err := readCommand(bufio.NewReader(bytes.NewReader(sent)), limit)
		if err != nil || len(words) > limit.words {
			return
		}
		var passed bytes.Buffer
		if err := writeCommand(bufio.NewWriter(&passed), words...); err != nil {
			t.Fatal(err)
		}
		if again, err := readCommand(bufio.NewReader(&passed), limit); err != nil || !slices.Equal(again, words) {
			t.Fatalf("%q was passed on as %q (%v)", words, again, err)
		}
		s := statementOf(words, false, "0")
		_, _ = s.Variables("redis.keys")
		if s.Writes && s.Problem == nil {
			t.Fatalf("redis/read admits %q", words)
		}
		_, hello, _ := takePassword(words)
		for i := 2; i < len(hello); i += 2 {
			if hello[i] != "SETNAME" {
				t.Fatalf("%q is passed on as %q", words, hello)
			}
		}
	})
}
