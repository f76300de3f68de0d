package sqltext

import (
	"slices"
	"strings"
	"testing"
)

var postgres, mysql = Dialect{}, Dialect{MySQL: true, Backslashes: true}

func masked(text string, d Dialect) string {
	var all []string
	for s := range Statements(text, d) {
		all = append(all, s.Masked)
	}
	return strings.Join(all, " | ")
}

func TestValuesAreMasked(t *testing.T) {
	for _, c := range []struct {
		d          Dialect
		text, want string
	}{
		{postgres, `select 'a;''b', 12.5e3, $1, "it's", t1.c2 -- 'x'`, `select ?, ?, $1, "it's", t1.c2`},
		{postgres, `select 'a\'; drop table t`, `select ? | drop table t`},
		{postgres, `select E'a\'; b', $x$ $$; $x$, $$a$$, a$b$`, `select ?, ?, ?, a$b$`},
		{postgres, "/* a /* b; */ c; */ ;; select 1 # 2", `select ? # ?`},
		{postgres, `select 'never closed; x`, `select ?`},
		{mysql, "select \"a\\\";\", 'b\\';', 0xAB, `c;` # d;\n, 1--2", "select ?, ?, ?, `c;` , ?--?"},
		{mysql, "/* a /* b */ select 1; /*!50000 drop table t */", "select ? | drop table t */"},
		{Dialect{MySQL: true}, `select 'a\'; drop table t`, `select ? | drop table t`},
		{postgres, `alter role a password "in the wrong quotes"`, `ALTER …`},
	} {
		if got := masked(c.text, c.d); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.text, got, c.want)
		}
	}
}

func TestWritesAndAccounts(t *testing.T) {
	for want, texts := range map[string][]string{
		"reads": {"(SELECT 'insert')", "with a as (select 1) table a", "BEGIN", "set search_path = a", "COPY t TO STDOUT", "SHOW CREATE TABLE t", "select password from t"},
		"writes": {
			"with a as (delete from t) select 1", "select 1 into t", "explain analyze update t set a = 1", "COPY t FROM STDIN", "CALL p()", "DO $$ $$", "set global a = 1",
			"update users set password = 'x'", "alter role a set search_path = b", "create table role (id int)", "EXECUTE p",
		},
		"refused": {
			"CREATE/**/ROLE a", "create or replace user a", "alter user a with password 'x'", "ALTER USER a IDENTIFIED BY 'x'", "SET PASSWORD = 'x'",
			"grant all on *.* to a identified by 'x'", "do $$ begin create role a; end $$", "PREPARE p FROM 'ALTER USER a IDENTIFIED BY 1'", "update pg_authid set a = 1",
		},
	} {
		for _, text := range texts {
			s := slices.Collect(Statements(text, postgres))[0]
			got := "reads"
			if s.Problem != nil {
				got = "refused"
			} else if s.Writes {
				got = "writes"
			}
			if got != want {
				t.Errorf("%s: %s, want %s", text, got, want)
			}
		}
	}
}

// FuzzStatements checks that any text can be read, and that no value shows or splits a statement once it is quoted as its dialect demands.
func FuzzStatements(f *testing.F) {
	for _, seed := range []string{`a'; \`, "$$ /* --", "/*!", "E'", "$a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for d, quoting := range map[Dialect]*strings.Replacer{postgres: strings.NewReplacer(`'`, `''`), mysql: strings.NewReplacer(`'`, `\'`, `\`, `\\`)} {
			masked(value, d)
			if got := masked("select '"+quoting.Replace(value)+"'; commit", d); got != "select ? | commit" {
				t.Fatalf("%q gave %s", value, got)
			}
		}
	})
}
