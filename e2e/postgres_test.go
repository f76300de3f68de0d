package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const denyDeletes = `sql.verb == "DELETE"`

func TestPostgresLogsIn(t *testing.T) {
	t.Parallel()
	s, b := startPGShop(t), newBroker(t, newUpstream(t))
	// The broker's own variables would make every log-in fail, or choose the password.
	b.env = append(b.env, "PGPASSWORD="+pgPassword, "PGSSLMODE=verify-full", "PGOPTIONS=--nonsense=1", "PGREQUIREAUTH=gss", "PGTARGETSESSIONATTRS=standby")
	b.start()
	otherRoot, _ := pgCertificate()
	root, wrongRoot := "&sslrootcert="+s.rootFile, "&sslrootcert="+b.write("other.pem", otherRoot)
	byName := func(url string) string { return strings.Replace(url, "127.0.0.1", "localhost", 1) }
	for i, c := range []struct{ url, want string }{
		{s.url("app", "sslmode=disable"), "works (PostgreSQL"},
		{s.url("by_md5", ""), "works"},
		{s.url("by_plain", ""), "works"},
		{s.url("tls_only", ""), "works"},
		{s.url("tls_only", "sslmode=disable"), "pg_hba.conf rejects"},
		{s.url("tls_only", "sslmode=require&channel_binding=require"), "works"},
		{s.url("by_plain", "sslmode=require&channel_binding=require"), "channel binding"},
		{s.url("app", "sslmode=disable&channel_binding=require"), "channel binding"},
		{s.url("app", "sslmode=verify-full"+root), "works"},
		{s.url("app", "sslmode=verify-full"), "unknown authority"},
		{byName(s.url("app", "sslmode=verify-full"+root)), "localhost"},
		{byName(s.url("app", "sslmode=verify-ca"+root)), "works"},
		{s.url("app", "sslmode=verify-ca"+wrongRoot), "unknown authority"},
		{"postgres://app@" + s.address + "/shop", "password authentication failed"},
	} {
		id := fmt.Sprint("db", i)
		b.cli("credential", "create", id, "--secret", c.url)
		got := b.try("", "credential", "test", id)
		contains(t, got.stdout+got.stderr, c.want)
		equal(t, c.url+" works", got.status == 0, strings.HasPrefix(c.want, "works"))
		lacks(t, got.stdout+got.stderr, pgPassword, "server:5432")
	}
	b.wantNowhere(t, pgPassword)

	plain := storetest.Postgres(t)
	b.cli("credential", "create", "plain", "--secret", strings.Replace(plain, "disable", "require", 1))
	got := b.try("", "credential", "test", "plain")
	contains(t, got.stdout+got.stderr, "has no TLS")
	b.cli("credential", "create", "preferred", "--secret", strings.Replace(plain, "disable", "prefer", 1))
	b.cli("credential", "test", "preferred")
}

func TestPostgresClientChoosesOnlySettings(t *testing.T) {
	b, s := start(t), startPGShop(t)
	b.cli("credential", "create", "db", "--secret", s.url("app", "schema=public&pgbouncer=true&options=-c%20shop.endpoint%3Dep-1"))
	c := b.connectServer("-c", "postgres/write")
	for _, refused := range []struct{ option, state, text string }{
		{"password=wrong", "28P01", "not the grant's token"},
		{"user=keyvalet", "42501", `for the user "app"`},
		{"dbname=postgres", "42501", `for the database "shop"`},
		{"replication=database", "42501", "replication"},
		{"role=keyvalet", "42501", `"role"`},
		{"client_encoding=shiftjis", "42501", "SJIS"},
	} {
		_, err := pgx.Connect(t.Context(), c.String()+"&"+refused.option)
		equal(t, "severity", wantPGError(t, err, refused.state, refused.text).Severity, "FATAL")
	}
	bare := *c.URL
	bare.RawQuery = "options=-c%20session_authorization%3Dkeyvalet"
	_, err := pgx.Connect(t.Context(), bare.String())
	wantPGError(t, err, "42501", "session_authorization")

	const settings = "SELECT concat_ws(' ', current_setting('shop.endpoint'), current_setting('application_name'), current_setting('lock_timeout'))"
	conn := pgConnect(t, c.String()+"&application_name=report&max_protocol_version=3.2")
	equal(t, "settings", pgValue(t, conn, settings), "ep-1 report 0")
	equal(t, "the cancel key's length", len(conn.PgConn().SecretKey()), 32)
	bare.RawQuery = "sslmode=prefer&options=-c%20lock_timeout%3D5s"
	contains(t, s.mustClient(t, settings, "psql", bare.String()), "ep-1 psql 5s")

	wantPGError(t, pgTry(conn, "SET client_encoding = 'GBK'"), "42501", "GBK")
	equal(t, "closed", conn.IsClosed(), true)
	b.wantNowhere(t, pgPassword, c.token)
}

func TestPostgresRealClients(t *testing.T) {
	b, s := startWithPGShop(t)
	c := b.connectServer("-c", "postgres/write")
	t.Run("psql", func(t *testing.T) {
		got := b.cli("run", "-c", "postgres/write", "--", filepath.Join(s.programs, "psql"), "-Atc", "SELECT 'private value', current_user")
		equal(t, "answer", strings.TrimSpace(got), "private value|app")
		script := "COPY items (name) FROM STDIN;\ncopied row\n\\.\nCOPY items (name) TO STDOUT;\n\\d items\n\\lo_import " + b.write("large", "large text")
		contains(t, s.mustClient(t, script, "psql", "-v", "ON_ERROR_STOP=1", c.String()), "first\ncopied row\n", "items_pkey", "lo_import")
	})
	t.Run("pg_dump", func(t *testing.T) {
		contains(t, s.mustClient(t, "", "pg_dump", c.String()), "CREATE TABLE public.items", "copied row", fmt.Sprintf("%x", "large text"))
	})
	t.Run("pgbench", func(t *testing.T) {
		s.mustClient(t, "", "pgbench", "-i", "-q", c.String())
		for _, mode := range []string{"simple", "extended", "prepared"} {
			contains(t, s.mustClient(t, "", "pgbench", "-n", "-c2", "-t10", "-M", mode, c.String()), "processed: 20/20")
		}
		pipeline := b.write("pipeline.sql", "\\startpipeline\nSELECT 1;\nSELECT 2;\n\\endpipeline\n")
		contains(t, s.mustClient(t, "", "pgbench", "-n", "-t10", "-M", "prepared", "-f", pipeline, c.String()), "processed: 10/10")
		equal(t, "updates on record", strings.Count(b.pgRecord(), "allowed UPDATE pgbench_tellers"), 60)
	})
	t.Run("pgx", func(t *testing.T) {
		conn, ctx := pgConnect(t, c.String()), t.Context()
		long, echoed := strings.Repeat("private value", 100_000), ""
		must(0, conn.QueryRow(ctx, "SELECT $1::text", long).Scan(&echoed))
		equal(t, "a long parameter comes back", echoed == long, true)
		equal(t, "a long statement", pgValue(t, conn, "SELECT length('"+long+"')"), fmt.Sprint(len(long)))
		copied := must(conn.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"name"}, pgx.CopyFromSlice(5000, func(int) ([]any, error) { return []any{"private value"}, nil })))
		equal(t, "rows copied", copied, 5000)
		_, err := conn.PgConn().CopyFrom(ctx, strings.NewReader(strings.Repeat("no number\n", 100_000)), "COPY items (id) FROM STDIN")
		wantPGError(t, err, "22P02")
		batch := &pgx.Batch{}
		for i := range 1200 {
			batch.Queue("SELECT $1::int AS batched", i)
		}
		must(0, conn.SendBatch(ctx, batch).Close())
		equal(t, "executions on record", strings.Count(b.pgRecord(), "AS batched"), 1200)
		pgExec(t, conn, "LISTEN news")
		s.exec("NOTIFY news, 'fresh'")
		equal(t, "notification", must(conn.WaitForNotification(ctx)).Payload, "fresh")
		pgExec(t, conn, "SET standard_conforming_strings = off")
		equal(t, "escaped", pgValue(t, conn, `SELECT 'a\' private value'`), "a' private value")
	})
	t.Run("node-postgres", func(t *testing.T) {
		if _, err := os.Stat("testdata/databases/node_modules/pg"); err != nil {
			storetest.Missing(t, "node-postgres (npm install --prefix e2e/testdata/databases --no-package-lock)")
		}
		got := b.cli("run", "-c", "postgres/write", "--deny-if", denyDeletes, "--", "node", must(filepath.Abs("testdata/databases/postgres.mjs")))
		contains(t, got, "twice 2\ntwice 4\nrefused 42501\nstill first")
	})
	contains(t, b.pgRecord(), "allowed SELECT ?, current_user\n", "allowed SELECT $1::text\n", "allowed SELECT loread(")
	b.wantNowhere(t, pgPassword, "private value", "copied row")
}

// pgExchange sends messages as they are. It returns the tags, the errors' states and the transaction's status, up to so many ReadyForQuery.
func pgExchange(t *testing.T, conn *pgx.Conn, batches int, messages ...pgproto3.FrontendMessage) string {
	t.Helper()
	for _, message := range messages {
		conn.PgConn().Frontend().Send(message)
	}
	must(0, conn.PgConn().Frontend().Flush())
	var seen []string
	for batches > 0 {
		switch answer := must(conn.PgConn().ReceiveMessage(t.Context())).(type) {
		case *pgproto3.CommandComplete:
			seen = append(seen, string(answer.CommandTag))
		case *pgproto3.ErrorResponse:
			seen = append(seen, answer.Code)
		case *pgproto3.ReadyForQuery:
			seen = append(seen, string(answer.TxStatus))
			batches--
		}
	}
	return strings.Join(seen, ", ")
}

func TestPostgresRefusalsKeepTheSessionInStep(t *testing.T) {
	b, s := startWithPGShop(t)
	c := b.connectServer("-c", "postgres/write", "--deny-if", denyDeletes)
	const insert, remove = "INSERT INTO items (name) VALUES ('half')", "DELETE FROM items"
	type messages = []pgproto3.FrontendMessage
	var (
		sync  = messages{&pgproto3.Sync{}}
		query = func(sql string) messages { return messages{&pgproto3.Query{String: sql}} }
		parse = func(name, sql string) messages { return messages{&pgproto3.Parse{Name: name, Query: sql}} }
		run   = func(name string) messages {
			return messages{&pgproto3.Bind{PreparedStatement: name}, &pgproto3.Execute{}}
		}
		once = func(sql string) messages { return append(parse("", sql), run("")...) }
		long = strings.Repeat("n", 63)
	)
	for _, exchange := range []struct {
		name  string
		steps []messages
		want  string
	}{
		{"none of a simple query is sent", []messages{query(insert + "; COMMIT; " + remove)}, "42501, I"},
		{"a transaction is aborted", []messages{query("BEGIN; " + insert), query(remove), query("COMMIT")}, "BEGIN, INSERT 0 1, T, 42501, E, ROLLBACK, I"},
		{"a pipeline is rolled back", []messages{once(insert), once(remove), once(insert), sync, once("SELECT 1"), sync}, "INSERT 0 1, 42501, I, SELECT 1, I"},
		{"an earlier error comes alone", []messages{once("SELECT 1/0"), once(remove), sync, query("nonsense")}, "22012, I, 42601, I"},
		{"a query in a failed batch is skipped", []messages{once("SELECT 1/0"), query(insert), sync}, "22012, I"},
		{"a rejected Parse renames nothing", []messages{parse("a", remove), sync, parse("a", "SELECT 1"), sync, run("a"), sync}, "I, 42P05, I, 42501, I"},
		{"a skipped Parse renames nothing", []messages{parse("", remove), sync, parse("x", "nonsense"), parse("", "SELECT 1"), sync, run(""), sync}, "I, 42601, I, 42501, I"},
		{"long names are cut as the server cuts them", []messages{parse(long+"1", remove), run(long + "2"), sync}, "42501, I"},
		{"EXECUTE is judged by what it runs", []messages{query("PREPARE A AS " + remove), query("EXECUTE a"), query(`EXPLAIN (ANALYZE) EXECUTE "a"`)}, "PREPARE, I, 42501, I, 42501, I"},
		{"EXECUTE knows what Parse prepared", []messages{parse("a", remove), sync, query("EXECUTE a")}, "I, 42501, I"},
		{"Bind knows what PREPARE prepared", []messages{parse("a", "SELECT 1"), sync, query("DEALLOCATE a; PREPARE a AS " + remove), run("a"), sync}, "I, DEALLOCATE, PREPARE, I, 42501, I"},
		{"an allowed EXECUTE runs", []messages{query("PREPARE a (int) AS SELECT $1; EXECUTE a (1)"), query("DISCARD ALL"), run("a"), sync}, "PREPARE, SELECT 1, I, DISCARD ALL, I, 26000, I"},
		{"a string ends where the server ends it", []messages{query("SET standard_conforming_strings = off"), query(`SELECT '\''; ` + remove + ` --'`)}, "SET, I, 42501, I"},
		{"a string that cannot be read yet", []messages{once("SET standard_conforming_strings = off"), once(`SELECT '\'', 1`), sync}, "SET, 42501, I"},
		{"accounts are not made", []messages{query("CREATE ROLE mine LOGIN PASSWORD 'private value'")}, "42501, I"},
		{"functions are not called by number", []messages{{&pgproto3.FunctionCall{Function: 89}}}, "42501, I"},
		{"a cursor is a portal", []messages{query("BEGIN; DECLARE c CURSOR FOR SELECT 1"), {&pgproto3.Execute{Portal: "c"}}, sync}, "BEGIN, DECLARE CURSOR, T, SELECT 1, T"},
		{
			"the Sync before a COPY's rows is ignored",
			[]messages{query("BEGIN"), once("COPY items (name) FROM STDIN"), sync, {&pgproto3.CopyData{Data: []byte("row\n")}, &pgproto3.CopyDone{}}, sync, query(remove)},
			"BEGIN, T, COPY 1, T, 42501, E",
		},
	} {
		t.Run(exchange.name, func(t *testing.T) {
			conn, batches := pgConnect(t, c.String()), 0
			for part := range strings.SplitSeq(exchange.want, ", ") {
				if len(part) == 1 {
					batches++
				}
			}
			var all messages
			for _, step := range exchange.steps {
				all = append(all, step...)
			}
			equal(t, "answers", pgExchange(t, conn, batches, all...), exchange.want)
			equal(t, "afterwards", pgExchange(t, conn, 2, append(query("ROLLBACK"), query("SELECT 1")...)...), "ROLLBACK, I, SELECT 1, I")
			equal(t, "rows", s.value("SELECT string_agg(name, ' ') FROM items"), "first")
		})
	}
	refusal := wantPGError(t, pgTry(pgConnect(t, c.String()), remove), "42501", "keyvalet why ")
	_, id, _ := strings.Cut(refusal.Detail, "keyvalet why ")
	contains(t, b.cli("why", id), "sql.verb")
	equal(t, "has a hint", refusal.Hint != "", true)
	contains(t, b.pgRecord(), "refused DELETE FROM items\n")
	b.wantNowhere(t, "private value")
}

// pgInBackground sends a simple query, and returns a function that waits for its outcome.
func pgInBackground(conn *pgx.Conn, sql string) func() error {
	done := make(chan error, 1)
	go func() { done <- pgTry(conn, sql) }()
	return func() error { return <-done }
}

// pgCancel sends a request to cancel, and waits until it has been dealt with.
func pgCancel(address string, process uint32, secret []byte) {
	conn := must(net.Dial("tcp", address))
	defer conn.Close()
	must(conn.Write(must((&pgproto3.CancelRequest{ProcessID: process, SecretKey: secret}).Encode(nil))))
	_, _ = conn.Read(make([]byte, 1))
}

func TestPostgresCancelAndRevocation(t *testing.T) {
	t.Run("handed over", func(t *testing.T) { pgCancelAndRevoke(t, false) })
	t.Run("through a WebSocket", func(t *testing.T) { pgCancelAndRevoke(t, true) })
}

func pgCancelAndRevoke(t *testing.T, remote bool) {
	b, s := startWithPGShop(t)
	if remote {
		b.env = append(b.env, "KEYVALET_SERVER="+b.url, "KEYVALET_TOKEN="+operatorToken)
	}
	c, other := b.connectServer("-c", "postgres/write"), b.connectServer("-c", "postgres/write")
	conn, idle := pgConnect(t, c.String()), pgConnect(t, c.String())
	outcome := pgInBackground(conn, "SELECT pg_sleep(600)")
	s.awaitSleepers("1")
	// The client's key is of no use with another grant or at the server, and a wrong one is of none here.
	key := conn.PgConn().SecretKey()
	for address, secret := range map[string][]byte{other.Host: key, s.address: key, c.Host: {key[0] + 1, key[1], key[2], key[3]}} {
		pgCancel(address, conn.PgConn().PID(), secret)
	}
	s.awaitSleepers("1")
	must(0, conn.PgConn().CancelRequest(t.Context()))
	wantPGError(t, outcome(), "57014")

	outcome = pgInBackground(conn, "SELECT pg_sleep(600)")
	s.awaitSleepers("1")
	b.cli("grant", "revoke", c.grantID)
	equal(t, "severity", wantPGError(t, outcome(), "28P01", "revoked").Severity, "FATAL")
	_, err := idle.WaitForNotification(t.Context())
	wantPGError(t, err, "28P01", "revoked")
	eventually(t, "the server's sessions end", func() bool { return s.value("SELECT count(*) FROM pg_stat_activity WHERE usename = 'app'") == "0" })

	// A statement does not outlive a client that is killed, since no revocation would reach it later.
	killed := pgConnect(t, other.String())
	outcome = pgInBackground(killed, "SELECT pg_sleep(600)")
	s.awaitSleepers("1")
	must(0, other.cmd.Process.Kill())
	_ = outcome()
	s.awaitSleepers("0")

	ended := pgConnect(t, b.connectServer("-c", "postgres/write").String())
	wantPGError(t, pgTry(ended, "SELECT pg_terminate_backend(pg_backend_pid())"), "57P01")
}

func TestPostgresWritesAwaitApproval(t *testing.T) {
	b, s := startWithPGShop(t)
	conn := pgConnect(t, b.connectServer("-c", "postgres/write", "--ask-if", "writes").String())
	equal(t, "a read is not asked about", pgValue(t, conn, "SELECT count(*) FROM items"), "1")
	pgExec(t, conn, "PREPARE reads AS SELECT 1; EXECUTE reads")
	ask := func(name string) (id string, outcome func() error) {
		before := len(b.audit("access.ask"))
		outcome = pgInBackground(conn, "INSERT INTO items (name) VALUES ('"+name+"')")
		eventually(t, "the owner is asked", func() bool { return len(b.audit("access.ask")) > before })
		return b.audit("access.ask")[before].Get("detail.accessRequest").Str, outcome
	}
	id, outcome := ask("approved")
	contains(t, b.cli("grant", "show", id), "VALUES ('approved')")
	equal(t, "rows before the approval", s.value("SELECT count(*) FROM items"), "1")
	b.cli("grant", "approve", id, "--once")
	must(0, outcome())

	id, outcome = ask("denied")
	b.cli("grant", "deny", id)
	wantPGError(t, outcome(), "42501")

	_, outcome = ask("cancelled")
	must(0, conn.PgConn().CancelRequest(t.Context()))
	wantPGError(t, outcome(), "57014")
	eventually(t, "the question is withdrawn", func() bool { return !strings.Contains(b.cli("grant", "list"), "pending") })
	equal(t, "rows", pgValue(t, conn, "SELECT string_agg(name, ' ' ORDER BY id) FROM items"), "first approved")
}

func TestPostgresReader(t *testing.T) {
	b, s := startWithPGShop(t)
	s.exec("CREATE TABLE hidden (x int); GRANT SELECT ON items TO by_plain")
	contains(t, b.try("", "connect", "-c", "postgres/read").stderr, "--make-reader")
	readers := func() string { return s.value("SELECT count(*) FROM pg_roles WHERE rolname LIKE 'keyvalet_reader%'") }

	s.exec("GRANT CREATE ON SCHEMA public TO PUBLIC")
	got := b.try("", "credential", "update", "db", "--make-reader")
	contains(t, got.stdout+got.stderr, "REVOKE CREATE ON SCHEMA public FROM PUBLIC;", "every account may write")
	s.exec("REVOKE CREATE ON SCHEMA public FROM PUBLIC")

	// This account may first not create a role, and then not pass on its right to read.
	b.cli("credential", "create", "weak", "--secret", s.url("by_plain", ""))
	for _, reason := range []string{"permission denied", "no privileges were granted"} {
		got = b.try("", "credential", "update", "weak", "--make-reader")
		contains(t, got.stderr, reason, "--reader-stdin")
		s.exec("ALTER ROLE by_plain CREATEROLE")
	}
	equal(t, "readers after the failures", readers(), "0")
	s.exec("BEGIN;" + got.stdout + "ROLLBACK")
	b.cli("credential", "delete", "weak")

	contains(t, b.cli("credential", "update", "db", "--make-reader"), "LOGIN PASSWORD 'PASSWORD';", "GRANT SELECT ON public.items")
	contains(t, b.cli("credential", "test", "db"), "so does the reader's")
	s.exec("SET ROLE app; CREATE SCHEMA later; CREATE TABLE later.notes (id serial); INSERT INTO later.notes DEFAULT VALUES; RESET ROLE")
	c := b.connectServer("-c", "postgres/read")
	conn := pgConnect(t, c.String())
	contains(t, pgValue(t, conn, "SELECT current_user"), "keyvalet_reader_")
	equal(t, "a later table", pgValue(t, conn, "SELECT count(*) FROM later.notes"), "1")
	wantPGError(t, pgTry(conn, "DELETE FROM items"), "25006")
	pgExec(t, conn, "SET default_transaction_read_only = off")
	for _, sql := range []string{
		"DELETE FROM items", "BEGIN READ WRITE; DELETE FROM items", "COMMIT; DELETE FROM items", "TRUNCATE items", "SELECT * FROM hidden",
		"WITH gone AS (DELETE FROM items RETURNING *) SELECT * FROM gone", "SET ROLE app", "SELECT set_config('role', 'app', false)",
		"SET SESSION AUTHORIZATION app", "DO $$ BEGIN DELETE FROM items; END $$", "SELECT pg_stat_reset()", "SELECT * INTO copied FROM items",
		"EXPLAIN ANALYZE DELETE FROM items", "COPY items TO PROGRAM 'true'", "CREATE EXTENSION dblink", "CREATE SCHEMA mine", "SELECT nextval('items_id_seq')",
		"SELECT query_to_xml('SELECT setval(''items_id_seq'', 9)', true, true, '')", "ALTER ROLE CURRENT_USER PASSWORD 'mine'",
	} {
		t.Run(sql, func(t *testing.T) { wantPGError(t, pgTry(conn, sql), "42501") })
		pgExec(t, conn, "ROLLBACK")
	}
	pgExec(t, conn, "DISCARD ALL")
	contains(t, pgValue(t, conn, "SELECT current_user"), "keyvalet_reader_")

	s.exec("DROP TABLE hidden")
	contains(t, s.mustClient(t, "", "pg_dump", c.String()), "1\tfirst", "setval('later.notes_id_seq', 1")
	contains(t, b.cli("credential", "update", "db", "--make-reader"), "GRANT SELECT ON ALL TABLES IN SCHEMA later")
	// The server logs a statement that fails, so its log shows what the broker sent.
	serverLog := string(must(os.ReadFile(filepath.Join(s.dir, "log"))))
	contains(t, serverLog, "PASSWORD 'SCRAM-SHA-256$")
	lacks(t, serverLog, "Kv1-")
	b.wantNowhere(t, pgPassword, "Kv1-", "SCRAM-SHA-256$")
}
