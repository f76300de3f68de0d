package pgproto

import (
	"context"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/keyvalet/keyvalet/internal/proto/connection"
)

// readerPlan lists the statements that let the reader, $1, read what the stored account can read in this database.
// The role pg_read_all_data is not used, because it reaches every database and the hashes of all passwords.
//
// Its rows with the step 0 are different: each revokes a right to write that every account has, and that the reader would have too.
const readerPlan = `
WITH schemas AS (
	SELECT oid, nspname, nspowner FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
), relations AS (
	SELECT c.oid, relnamespace, relowner, relkind = 'S' AS is_sequence, has_table_privilege(c.oid, 'SELECT') AS readable
	FROM pg_class c JOIN schemas s ON s.oid = relnamespace WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
), usable AS (
	SELECT *, NOT EXISTS (SELECT FROM relations WHERE relnamespace = s.oid AND NOT (readable AND pg_has_role(relowner, 'USAGE'))) AS all_own
	FROM schemas s WHERE has_schema_privilege(oid, 'USAGE')
), owners AS (
	SELECT rolname FROM pg_roles WHERE rolname = current_user
		OR rolname !~ '^pg_' AND pg_has_role(oid, 'USAGE') AND oid IN (SELECT relowner FROM relations UNION SELECT nspowner FROM schemas)
)
SELECT 0, format('REVOKE CREATE ON DATABASE %I FROM PUBLIC', current_database()) WHERE has_database_privilege('public', current_database(), 'CREATE')
UNION ALL SELECT 0, format('REVOKE CREATE ON SCHEMA %I FROM PUBLIC', nspname) FROM schemas WHERE has_schema_privilege('public', oid, 'CREATE')
UNION ALL SELECT 0, format('REVOKE USAGE, UPDATE ON SEQUENCE %s FROM PUBLIC', oid::regclass) FROM relations
	WHERE CASE WHEN is_sequence THEN has_sequence_privilege('public', oid, 'USAGE, UPDATE') END
UNION ALL SELECT 0, format('REVOKE INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER ON %s FROM PUBLIC', oid::regclass) FROM relations
	WHERE NOT is_sequence AND (has_table_privilege('public', oid, 'DELETE, TRUNCATE, TRIGGER') OR has_any_column_privilege('public', oid, 'INSERT, UPDATE'))
UNION ALL SELECT 1, format('GRANT CONNECT ON DATABASE %I TO %I', current_database(), $1::text) WHERE NOT has_database_privilege('public', current_database(), 'CONNECT')
UNION ALL SELECT 2, format('GRANT USAGE ON SCHEMA %I TO %I', nspname, $1) FROM usable WHERE NOT has_schema_privilege('public', oid, 'USAGE')
UNION ALL SELECT 3, format('GRANT SELECT ON ALL %s IN SCHEMA %I TO %I', kind, nspname, $1) FROM usable, unnest('{TABLES,SEQUENCES}'::text[]) kind WHERE all_own
UNION ALL SELECT 3, format('GRANT SELECT ON %s TO %I', r.oid::regclass, $1) FROM relations r JOIN usable s ON s.oid = relnamespace
	WHERE NOT all_own AND readable AND NOT has_table_privilege('public', r.oid, 'SELECT')
UNION ALL SELECT 4, format('ALTER DEFAULT PRIVILEGES FOR ROLE %I GRANT %s TO %I', rolname, what, $1)
	FROM owners, unnest('{USAGE ON SCHEMAS,SELECT ON TABLES,SELECT ON SEQUENCES}'::text[]) what
ORDER BY 1, 2`

// maxPlanBytes bounds what a server can make the broker keep in memory.
const maxPlanBytes = 4 << 20

var errPublicWrites = errors.New("every account may write in this database, so a reader could too; the REVOKE statements end that for all accounts, so check them first")

// MakeReader creates a role that can read the session's database, in one transaction.
func (*Protocol) MakeReader(session *connection.Session, user, password string) ([]string, error) {
	// A GRANT of a right that the account may not pass on is only a warning.
	var notGranted error
	server, err := connect(session, nil, func(_ *pgconn.PgConn, notice *pgconn.Notice) {
		if notice.Code == "01007" { // privilege_not_granted
			notGranted = errors.New(notice.Message)
		}
	})
	if err != nil {
		return nil, err
	}
	ctx := session.Context()
	// Closing the connection rolls back whatever was not committed.
	defer server.Close(ctx)
	run := func(statement string) error { return server.Exec(ctx, statement).Close() }
	// With this search_path, no function of another account's can stand in for one of the server's own.
	if err := run("BEGIN READ WRITE; SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL client_min_messages = warning"); err != nil {
		return nil, fmt.Errorf("begin the transaction that makes the reader: %w", err)
	}
	revokes, grants, err := planReader(ctx, server, user)
	if err != nil {
		return nil, fmt.Errorf("list what the reader needs: %w", err)
	}
	create := func(password string) string { return fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD '%s'", user, password) }
	// The reader can switch this setting off. It stops mistakes, and the lack of any right to write stops the rest.
	readOnly := fmt.Sprintf("ALTER ROLE %s SET default_transaction_read_only = on", user)
	shown := slices.Concat(revokes, []string{create(connection.ShownPassword), readOnly}, grants)
	if revokes != nil {
		return shown, errPublicWrites
	}
	verifier, err := scramVerifier(password)
	if err != nil {
		return nil, err
	}
	for i, statement := range shown {
		verb, _, _ := strings.Cut(statement, " ")
		if err := session.Admit(&connection.Statement{Verb: verb, Masked: statement, Writes: true}); err != nil {
			return nil, err
		}
		if i == 0 {
			statement = create(verifier)
		}
		if err := run(statement); err != nil {
			return shown, err
		}
		if notGranted != nil {
			return shown, notGranted
		}
	}
	return shown, run("COMMIT")
}

func planReader(ctx context.Context, server *pgconn.PgConn, user string) (revokes, grants []string, _ error) {
	rows := server.ExecParams(ctx, readerPlan, [][]byte{[]byte(user)}, nil, nil, nil)
	for size := 0; rows.NextRow(); {
		row := rows.Values()
		if len(row) != 2 || size > maxPlanBytes {
			return nil, nil, errors.New("the server's answer is too long, or has the wrong columns")
		}
		size += entryBytes + len(row[1])
		if string(row[0]) == "0" {
			revokes = append(revokes, string(row[1]))
		} else {
			grants = append(grants, string(row[1]))
		}
	}
	_, err := rows.Close()
	return revokes, grants, err
}

// scramVerifier returns what the server stores for a password (RFC 5802). Sending that keeps the password out of the server's log.
func scramVerifier(password string) (string, error) {
	const iterations = 4096
	salt := []byte(rand.Text())
	salted, err := pbkdf2.Key(sha256.New, password, salt, iterations, sha256.Size)
	if err != nil {
		return "", err
	}
	key := func(purpose string) []byte {
		mac := hmac.New(sha256.New, salted)
		mac.Write([]byte(purpose))
		return mac.Sum(nil)
	}
	stored, encode := sha256.Sum256(key("Client Key")), base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$%d:%s$%s:%s", iterations, encode(salt), encode(stored[:]), encode(key("Server Key"))), nil
}
