package store

import (
	"compress/gzip"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// A backup is gzipped JSON Lines, the same from either engine: a header, then for each table its
// columns and its rows, then an end mark. Sealed values stay sealed.
type backupLine struct {
	Version int64    `json:"keyvaletBackup,omitempty"`
	Table   string   `json:"table,omitempty"`
	Columns []string `json:"columns,omitempty"`
	Row     []cell   `json:"row,omitempty"`
	End     bool     `json:"end,omitempty"`
}

// cell keeps a value's type, which JSON alone would lose.
type cell struct {
	Int   *int64  `json:"i,omitempty"`
	Text  *string `json:"t,omitempty"`
	Bytes *[]byte `json:"b,omitempty"`
}

// Scan implements sql.Scanner.
func (c *cell) Scan(src any) error {
	switch v := src.(type) {
	case nil:
		*c = cell{}
	case int64:
		*c = cell{Int: &v}
	case string:
		*c = cell{Text: &v}
	case []byte:
		*c = cell{Bytes: new(append([]byte{}, v...))}
	default:
		return fmt.Errorf("cannot back up a %T", src)
	}
	return nil
}

func (c cell) value() any {
	switch {
	case c.Int != nil:
		return *c.Int
	case c.Text != nil:
		return *c.Text
	case c.Bytes != nil:
		return *c.Bytes
	}
	return nil
}

// tables lists the tables that the migrations up to a version create. Another program's tables in the same database are thus left out.
func tables(version int64) []string {
	var names []string
	created := regexp.MustCompile(`CREATE TABLE (\w+)`)
	for _, file := range migrationFiles()[:version] {
		text, _ := migrations.ReadFile(file) // it is embedded
		for _, m := range created.FindAllSubmatch(text, -1) {
			names = append(names, string(m[1]))
		}
	}
	return names
}

// Backup writes one consistent moment of the database, while others go on writing.
func (db *DB) Backup(ctx context.Context, w io.Writer) error {
	options := &sql.TxOptions{ReadOnly: true}
	if db.postgres {
		options.Isolation = sql.LevelRepeatableRead
	}
	tx, err := db.pool.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it only read
	zipped := gzip.NewWriter(w)
	out := json.NewEncoder(zipped)
	// The transaction is idle while a slow reader takes the rows, and must not time out.
	if db.postgres {
		if _, err := tx.ExecContext(ctx, `SET LOCAL idle_in_transaction_session_timeout = 0`); err != nil {
			return err
		}
	}
	if err := out.Encode(backupLine{Version: latestVersion()}); err != nil {
		return err
	}
	for _, table := range tables(latestVersion()) {
		if err := dumpTable(ctx, tx, table, out); err != nil {
			return fmt.Errorf("back up %s: %w", table, err)
		}
	}
	if err := out.Encode(backupLine{End: true}); err != nil {
		return err
	}
	return zipped.Close()
}

func dumpTable(ctx context.Context, q Querier, table string, out *json.Encoder) error {
	rows, err := q.QueryContext(ctx, `SELECT * FROM `+table)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	row, dest := make([]cell, len(columns)), make([]any, len(columns))
	for i := range row {
		dest[i] = &row[i]
	}
	for err = out.Encode(backupLine{Table: table, Columns: columns}); err == nil && rows.Next(); {
		if err = rows.Scan(dest...); err == nil {
			err = out.Encode(backupLine{Row: row})
		}
	}
	return errors.Join(err, rows.Err())
}

var errDamaged = errors.New("the file is not a whole keyvalet backup; nothing was restored")

func openBackup(r io.Reader) (_ *json.Decoder, header backupLine, _ error) {
	unzipped, err := gzip.NewReader(r)
	if err != nil {
		return nil, header, errDamaged
	}
	in := json.NewDecoder(unzipped)
	if in.Decode(&header) != nil || header.Version < 1 {
		return nil, header, errDamaged
	}
	return in, header, nil
}

// IsBackup reports whether r begins as a backup does.
func IsBackup(r io.Reader) bool {
	_, _, err := openBackup(io.LimitReader(r, 64<<10))
	return err == nil
}

// Restore loads a backup into a database that holds no vault. check sees the loaded rows and may still refuse them.
func (db *DB) Restore(ctx context.Context, r io.Reader, check func(*Tx) error) error {
	in, header, err := openBackup(r)
	if err != nil {
		return err
	}
	if err := checkVersion("backup", header.Version); err != nil {
		return err
	}
	if err := db.migrateTo(ctx, header.Version); err != nil {
		return err
	}
	err = db.Write(ctx, Synced, func(tx *Tx) error {
		vaults, err := One[int](ctx, tx, `SELECT COUNT(*) FROM keyring`)
		if err != nil {
			return err
		}
		if vaults > 0 {
			return errors.New("a vault is already here, and restoring never overwrites one; restore into a new --data-dir or an empty database")
		}
		if err := load(tx, in, tables(header.Version)); err != nil {
			return err
		}
		return check(tx)
	})
	if err != nil {
		return err
	}
	return db.Migrate(ctx)
}

func load(tx *Tx, in *json.Decoder, known []string) error {
	columnList := regexp.MustCompile(`^\w+(,\w+)*$`)
	var insert string
	for {
		var line backupLine
		if in.Decode(&line) != nil {
			return errDamaged
		}
		switch columns := strings.Join(line.Columns, ","); {
		case line.End:
			if !errors.Is(in.Decode(&line), io.EOF) { // reading on checks gzip's checksum
				return errDamaged
			}
			return nil
		case slices.Contains(known, line.Table) && columnList.MatchString(columns):
			insert = `INSERT INTO ` + line.Table + ` (` + columns + `) VALUES ` + Placeholders(1, len(line.Columns))
		case insert != "" && line.Row != nil:
			args := make([]any, len(line.Row))
			for i, c := range line.Row {
				args[i] = c.value()
			}
			if err := tx.Exec(insert, args...); err != nil {
				return fmt.Errorf("nothing was restored: %w", err)
			}
		default:
			return errDamaged
		}
	}
}

// Placeholders returns "($1,$2),($3,$4)" for 2 rows of 2 columns.
func Placeholders(rows, columns int) string {
	groups := make([]string, rows)
	for r := range groups {
		marks := make([]string, columns)
		for c := range marks {
			marks[c] = fmt.Sprintf("$%d", r*columns+c+1)
		}
		groups[r] = "(" + strings.Join(marks, ",") + ")"
	}
	return strings.Join(groups, ",")
}
