package sqltext

import (
	"slices"
	"testing"
)

func TestTextThatMySQLMayReadOtherwiseIsRefused(t *testing.T) {
	for text, want := range map[string]bool{
		"/*!99999 SELECT */ DROP TABLE t":                                        true,
		"/*M! SELECT */ /*!50000 DROP TABLE t */":                                true,
		"CREATE /*!99999 TABLE */ USER a":                                        true,
		"select 1 /*!99999 ' */; drop table t; -- '":                             true,
		"/*!99999 # */ drop table t":                                             true,
		`select 1 as "a\"; drop table t; -- "`:                                   true,
		`set sql_mode = 'NO_BACKSLASH_ESCAPES'; select 'a\'; drop table t; -- '`: true,
		"SET NAMES gbk": true,

		"/*!40101 SET NAMES utf8mb4 */;":                             false,
		"/*M!100616 SET NOTE_VERBOSITY=0 */;":                        false,
		"/*!50003 CREATE*/ /*!50003 TRIGGER a BEFORE INSERT ON t */": false,
		"CREATE DATABASE a /*!80016 DEFAULT ENCRYPTION='N' */":       false,
		`set @a = 1; insert into t values ('it\'s; fine'); commit`:   false,
		`select "a\"b";`: false,
	} {
		refused := false
		for s := range Statements(text, mysql) {
			refused = refused || s.Problem != nil
		}
		if refused != want {
			t.Errorf("%s: refused is %v", text, refused)
		}
	}
	const gbk, utf8mb4 = 28, 45
	if CheckCollation(gbk) == nil || CheckCollation(utf8mb4) != nil {
		t.Error("gbk must be refused, and utf8mb4 allowed")
	}
}

func TestAContinuedStringHidesNoStatement(t *testing.T) {
	if got := masked("select E'a' -- b\n '\\''; drop table t; --'", postgres); got != "select ? | drop table t" {
		t.Errorf("got %s", got)
	}
}

func TestWritesThatResembleReads(t *testing.T) {
	for _, text := range []string{"COPY t (stdout) FROM STDIN", "COPY (select 1 as stdout) TO PROGRAM 'x'", "SET PERSIST_ONLY a = 1"} {
		if !slices.Collect(Statements(text, postgres))[0].Writes {
			t.Errorf("%s is taken for a read", text)
		}
	}
}
