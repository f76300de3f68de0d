package e2e

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

// pgPassword needs escaping in a URL.
const pgPassword = "real/pg@password-7Qx"

// pgShop is a real PostgreSQL with TLS. The account app owns its database shop, and may create roles.
type pgShop struct {
	t *testing.T
	// admin is a superuser's own connection to shop.
	admin *pgx.Conn
	// The server's certificate is its own root, and is for 127.0.0.1 alone.
	address, dir, rootFile, programs string
}

func startPGShop(t *testing.T) *pgShop {
	t.Helper()
	server := storetest.NewPostgres(t)
	s := &pgShop{t: t, admin: pgConnect(t, server.URL), address: must(url.Parse(server.URL)).Host}
	s.dir, s.programs = s.value("SHOW data_directory"), s.value("SELECT setting FROM pg_config WHERE name = 'BINDIR'")
	certificate, key := pgCertificate()
	s.rootFile = s.write("server.crt", certificate)
	s.write("server.key", key)
	s.write("pg_hba.conf", `
		host all keyvalet 127.0.0.1/32 trust
		host all by_md5 127.0.0.1/32 md5
		host all by_plain 127.0.0.1/32 password
		hostssl all tls_only 127.0.0.1/32 scram-sha-256
		host all tls_only 127.0.0.1/32 reject
		host all all 127.0.0.1/32 scram-sha-256`)
	s.exec("ALTER SYSTEM SET ssl = on")
	s.exec(fmt.Sprintf(`CREATE ROLE app LOGIN CREATEROLE PASSWORD '%[1]s'; CREATE ROLE by_plain LOGIN PASSWORD '%[1]s';
		CREATE ROLE tls_only LOGIN PASSWORD '%[1]s'; SET password_encryption = md5; CREATE ROLE by_md5 LOGIN PASSWORD '%[1]s'`, pgPassword))
	s.exec("CREATE DATABASE shop OWNER app")
	server.Stop()
	server.Start()
	s.admin = pgConnect(t, strings.Replace(server.URL, "/postgres?", "/shop?", 1))
	s.exec(`REVOKE CREATE ON SCHEMA public FROM PUBLIC; GRANT ALL ON SCHEMA public TO app; SET ROLE app;
		CREATE TABLE items (id serial PRIMARY KEY, name text); INSERT INTO items (name) VALUES ('first'); RESET ROLE`)
	return s
}

func pgCertificate() (certificate, key string) {
	private := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "shop"}, NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
	}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return encode("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private))),
		encode("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private)))
}

// write puts a file in the server's folder, for the server's own account.
func (s *pgShop) write(name, content string) string {
	path := filepath.Join(s.dir, name)
	must(0, os.WriteFile(path, []byte(content), 0o600))
	must(0, os.Chown(path, int(must(os.Stat(s.dir)).Sys().(*syscall.Stat_t).Uid), -1))
	return path
}

func (s *pgShop) url(user, options string) string {
	return (&url.URL{Scheme: "postgresql", User: url.UserPassword(user, pgPassword), Host: s.address, Path: "/shop", RawQuery: options}).String()
}

func (s *pgShop) exec(sql string) {
	s.t.Helper()
	pgExec(s.t, s.admin, sql)
}

func (s *pgShop) value(sql string) string {
	s.t.Helper()
	return pgValue(s.t, s.admin, sql)
}

// awaitSleepers waits until so many statements are in pg_sleep.
func (s *pgShop) awaitSleepers(count string) {
	s.t.Helper()
	eventually(s.t, count+" statements sleep", func() bool {
		return s.value("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == count
	})
}

// client runs one of PostgreSQL's own programs, and returns all that it printed.
func (s *pgShop) client(stdin, program string, args ...string) (string, error) {
	cmd := exec.Command(filepath.Join(s.programs, program), args...)
	cmd.Env, cmd.Stdin = []string{"HOME=" + s.t.TempDir()}, strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (s *pgShop) mustClient(t *testing.T, stdin, program string, args ...string) string {
	t.Helper()
	out, err := s.client(stdin, program, args...)
	if err != nil {
		t.Fatalf("%s: %v\n%s", program, err, out)
	}
	return out
}

// startWithPGShop returns a broker that has app's URL as the credential db.
func startWithPGShop(t *testing.T) (*broker, *pgShop) {
	t.Helper()
	b, s := start(t), startPGShop(t)
	b.cli("credential", "create", "db", "--secret", s.url("app", "sslmode=require&channel_binding=require"))
	return b, s
}

func pgConnect(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// pgTry sends a simple query.
func pgTry(conn *pgx.Conn, sql string) error {
	return conn.PgConn().Exec(context.Background(), sql).Close()
}

func pgExec(t *testing.T, conn *pgx.Conn, sql string) {
	t.Helper()
	if err := pgTry(conn, sql); err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
}

func pgValue(t *testing.T, conn *pgx.Conn, sql string) string {
	t.Helper()
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return string(results[0].Rows[0][0])
}

// wantPGError fails unless err is an ErrorResponse with the SQLSTATE and the texts.
func wantPGError(t *testing.T, err error, state string, texts ...string) pgSaid {
	t.Helper()
	said, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || said.Code != state {
		t.Fatalf("got %v, want an error with the state %s", err, state)
	}
	contains(t, said.Message+said.Detail+said.Hint, texts...)
	return pgSaid{said.Severity, said.Detail, said.Hint}
}

// pgSaid has the parts of an ErrorResponse that some tests look at further.
type pgSaid struct{ Severity, Detail, Hint string }

// pgRecord returns each of PostgreSQL's statements in the audit log, on a line after its decision.
func (b *broker) pgRecord() string {
	var record strings.Builder
	for _, line := range b.statements("postgres") {
		fmt.Fprintln(&record, line.Get("decision").Str, line.Get("statement").Str)
	}
	return record.String()
}
