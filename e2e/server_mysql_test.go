package e2e

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const mysqlPassword = "real-mysql-p@ss-0123456789"

// mysqlServer is MySQL or MariaDB on loopback, with TLS, the database my_shop, and the account app, which may do anything.
type mysqlServer struct {
	t              *testing.T
	client, socket string
	port           int
}

// eachMySQL runs a test against MariaDB, whose accounts use mysql_native_password, and against MySQL, whose accounts use caching_sha2_password.
// MySQL is looked for in the folder that KEYVALET_TEST_MYSQL names, since both call their programs mysqld and mysql.
func eachMySQL(t *testing.T, test func(*testing.T, *broker, mysqlServer)) {
	t.Parallel()
	me := "--user=" + must(user.Current()).Username
	folder := cmp.Or(os.Getenv("KEYVALET_TEST_MYSQL"), "/no-such-folder")
	for name, programs := range map[string]struct {
		server, client string
		initialize     []string
	}{
		"MariaDB": {"/usr/sbin/mariadbd", "/usr/bin/mariadb", []string{"mariadb-install-db", "--no-defaults", me, "--auth-root-authentication-method=normal", "--skip-test-db"}},
		"MySQL":   {folder + "/mysqld", folder + "/mysql", []string{folder + "/mysqld", "--no-defaults", me, "--initialize-insecure"}},
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := os.Stat(programs.server); err != nil {
				storetest.Missing(t, name)
			}
			b := start(t)
			dir := must(os.MkdirTemp("", "keyvalet-mysql")) // The path of a socket must be short.
			t.Cleanup(func() { _ = os.RemoveAll(dir) })
			small := []string{"--datadir=" + dir + "/data", "--innodb-buffer-pool-size=16M", "--innodb-flush-method=nosync", "--innodb-doublewrite=OFF", "--skip-log-bin"}
			if out, err := exec.Command(programs.initialize[0], append(programs.initialize[1:], small...)...).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			s := mysqlServer{t, programs.client, filepath.Join(dir, "socket"), storetest.Port(t)}
			cert := ca.issue("db.example.com")
			server := exec.CommandContext(t.Context(), programs.server, append([]string{
				"--no-defaults", me, "--bind-address=127.0.0.1", fmt.Sprint("--port=", s.port), "--socket=" + s.socket, "--loose-mysqlx=OFF", "--skip-name-resolve",
				"--max-allowed-packet=64M", "--local-infile=1", "--ssl-cert=" + b.write("mysql.crt", certPEM(cert)), "--ssl-key=" + b.write("mysql.key", keyPEM(cert)),
			}, small...)...)
			must(0, server.Start())
			t.Cleanup(func() { _ = server.Wait() })
			eventually(t, name+" answers", func() bool { return s.command("SELECT 1").Run() == nil })
			s.asRoot(`CREATE DATABASE my_shop; CREATE DATABASE myxshop; CREATE TABLE myxshop.other (id INT);
				CREATE TABLE my_shop.orders (id INT PRIMARY KEY, note LONGTEXT); INSERT INTO my_shop.orders VALUES (1, 'first');
				CREATE USER app IDENTIFIED BY '` + mysqlPassword + `'; GRANT ALL ON *.* TO app WITH GRANT OPTION;
				CREATE USER plain IDENTIFIED BY 'plain-password'; GRANT ALL ON my_shop.* TO plain`)
			b.cli("credential", "create", "db", "--secret", s.url("app:"+mysqlPassword, "127.0.0.1", "ssl-mode=VERIFY_IDENTITY"))
			test(t, b, s)
		})
	}
}

func (s mysqlServer) url(account, host, options string) string {
	return fmt.Sprintf("mysql://%s@%s:%d/my_shop?%s", account, host, s.port, options)
}

func (s mysqlServer) command(sql string) *exec.Cmd {
	return exec.Command(s.client, "--no-defaults", "--socket="+s.socket, "--user=root", "-N", "-e", sql)
}

func (s mysqlServer) asRoot(sql string) string {
	s.t.Helper()
	out, err := s.command(sql).CombinedOutput()
	if err != nil {
		s.t.Fatalf("%v: %s", err, out)
	}
	return string(out)
}

// run feeds statements to the server's own client under `keyvalet run`. The client goes on after an error.
func (s mysqlServer) run(b *broker, sql string, flags ...string) string {
	o := b.try(sql, append(append([]string{"run", "-q"}, flags...), "--", s.client, "--no-defaults", "--force", "--local-infile=1", "-N")...)
	return o.stdout + o.stderr
}

// TestMySQL has all the cases under one server of each kind, because a server takes seconds to set up.
func TestMySQL(t *testing.T) {
	eachMySQL(t, func(t *testing.T, b *broker, s mysqlServer) {
		for name, test := range map[string]func(*testing.T, *broker, mysqlServer){
			"log-ins": mysqlLogIns, "statements": mysqlStatements, "reader": mysqlReader, "driver": mysqlDriver, "revoking": mysqlRevoking,
		} {
			b.subtest(name, func(t *testing.T, b *broker) { test(t, b, s) })
		}
		b.wantNowhere(t, mysqlPassword, "a private note", "Kv1-")
	})
}

func mysqlLogIns(t *testing.T, b *broker, s mysqlServer) {
	for i, c := range []struct{ account, host, options, want string }{
		// MySQL has no earlier log-in of this account in its cache, so it asks for the password under its RSA key.
		{"plain:plain-password", "127.0.0.1", "ssl-mode=DISABLED", "without TLS"},
		{"plain:plain-password", "localhost", "ssl-mode=VERIFY_CA", "works"},
		{"plain:plain-password", "localhost", "ssl-mode=VERIFY_IDENTITY", "certificate"},
		{"plain:wrong-password", "127.0.0.1", "", "Access denied"},
	} {
		id := fmt.Sprint("other", i)
		b.cli("credential", "create", id, "--secret", s.url(c.account, c.host, c.options))
		o := b.try("", "credential", "test", id)
		contains(t, o.stdout+o.stderr, c.want)
		if i == 0 {
			refused := b.try("", "credential", "update", id, "--make-reader")
			contains(t, refused.stdout+refused.stderr, "CREATE USER", "IDENTIFIED BY 'PASSWORD'", "--reader-stdin")
			equal(t, "exit status", refused.status, 1)
		}
		b.cli("credential", "delete", id)
	}
	c := b.connectServer("-c", "db")
	for want, flags := range map[string][]string{
		"not the grant's token":  {"--password=wrong"},
		"no other can be chosen": {"--password=" + c.token, "myxshop"},
		"app@%":                  {"--password=" + c.token, "--user=root"},
	} {
		out, _ := exec.Command(s.client, append([]string{"--no-defaults", "--host=127.0.0.1", "--port=" + c.Port(), "-e", "SELECT CURRENT_USER()"}, flags...)...).CombinedOutput()
		contains(t, string(out), want)
	}
}

func mysqlStatements(t *testing.T, b *broker, s mysqlServer) {
	out := s.run(b, `INSERT INTO orders VALUES (2, 'a private note');
		DROP TABLE orders;
		CREATE USER intruder IDENTIFIED BY 'a private note';
		SET PASSWORD = 'a private note';
		LOAD DATA LOCAL INFILE '/etc/hostname' INTO TABLE orders;
		SELECT CONCAT('still there: ', note) FROM orders WHERE id = 2;
		use myxshop
		`, "-c", "db", "--deny-if", `sql.verb == "DROP"`)
	contains(t, out, "ERROR 1227 (42000)", "a rule of the grant refuses", "sets a password or creates an account", "still there: a private note", "no other can be chosen")
	equal(t, "what was made", s.asRoot("SELECT COUNT(*) FROM mysql.user WHERE user = 'intruder'; SELECT COUNT(*) FROM my_shop.orders WHERE id = 0"), "0\n0\n")
	contains(t, fmt.Sprint(b.statements("mysql")), "INSERT INTO orders VALUES (?, ?)")
}

func mysqlReader(t *testing.T, b *broker, s mysqlServer) {
	contains(t, b.try("", "run", "-c", "mysql/read", "--", "true").stderr, "--make-reader")
	contains(t, b.cli("credential", "update", "db", "--make-reader"), "GRANT SELECT, SHOW VIEW ON `my\\_shop`.*")
	contains(t, fmt.Sprint(b.statements("mysql")), "CREATE USER 'keyvalet_reader_", "GRANT SELECT, SHOW VIEW")
	contains(t, b.cli("credential", "test", "db"), "reader")
	out := s.run(b, "SELECT note FROM orders WHERE id = 1; DELETE FROM orders; SELECT * FROM myxshop.other;", "-c", "mysql/read")
	contains(t, out, "first", "DELETE command denied", "SELECT command denied")
	contains(t, s.run(b, "SELECT CURRENT_USER()", "-c", "mysql/read", "mysql/write"), "app@%")
}

func mysqlDriver(t *testing.T, b *broker, _ mysqlServer) {
	before := strings.Count(fmt.Sprint(b.statements("mysql")), `"INSERT INTO orders VALUES (?, ?)"`)
	equal(t, "what the program saw", b.runNode(`
		(async () => {
			const db = await require("mysql2/promise").createConnection({uri: process.env.DATABASE_URL, multipleStatements: true});
			const large = "x".repeat(17 << 20);
			for (const id of [10, 11]) await db.execute("INSERT INTO orders VALUES (?, ?)", [id, id == 10 ? large : "a private note"]);
			const [rows] = await db.execute("SELECT note FROM orders WHERE id >= ? ORDER BY id", [10]);
			const [several] = await db.query("SELECT 1 AS a; DO 0; SELECT 2 AS b");
			const refused = [
				await db.execute("DELETE FROM orders WHERE id = ?", [1]).catch(e => e.errno),
				await db.query("SELECT 1; /*!50000 DELETE FROM orders */").catch(e => e.errno),
			];
			await db.ping();
			console.log(rows[0].note == large, rows[1].note, several[2][0].b, ...refused, await db.changeUser({user: "root"}).catch(e => e.errno));
			db.destroy();
		})()`, "-c", "db", "--deny-if", `sql.verb == "DELETE"`), "true a private note 2 1227 1227 1227\n")
	equal(t, "executions on record", strings.Count(fmt.Sprint(b.statements("mysql")), `"INSERT INTO orders VALUES (?, ?)"`)-before, 2)
}

func mysqlRevoking(t *testing.T, b *broker, s mysqlServer) {
	c := b.connectServer("-c", "db")
	client := exec.Command(s.client, "--no-defaults", "--host=127.0.0.1", "--port="+c.Port(), "--password="+c.token, "-e", "SELECT BENCHMARK(99999999999, SLEEP(0.1))")
	must(0, client.Start())
	running := func() bool { return strings.Contains(s.asRoot("SHOW PROCESSLIST"), "BENCHMARK") }
	eventually(t, "the statement runs", running)
	b.cli("grant", "revoke", c.grantID)
	if client.Wait() == nil {
		t.Error("the client was not cut off")
	}
	eventually(t, "the server has stopped the statement", func() bool { return !running() })
}
