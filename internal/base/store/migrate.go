package store

import (
	"context"
	"database/sql"
	"embed"
	"fmt"
	"io/fs"
	"strings"

	"github.com/pressly/goose/v3"
)

// Migrations are numbered from 1 without gaps. A released one never changes.
//
//go:embed migrations/*.sql
var migrations embed.FS

const versionTable = "schema_version"

// Migrate brings the schema up to date. It refuses a database from a newer release without changing it.
func (db *DB) Migrate(ctx context.Context) error {
	if err := db.migrateTo(ctx, latestVersion()); err != nil {
		return err
	}
	return db.follow()
}

func migrationFiles() []string {
	names, _ := fs.Glob(migrations, "migrations/*.sql") // the pattern is valid
	return names
}

func latestVersion() int64 { return int64(len(migrationFiles())) }

func checkVersion(what string, version int64) error {
	if version > latestVersion() {
		return fmt.Errorf("the %s was written by a newer keyvalet (format %d; this one knows up to %d) and was left untouched; upgrade keyvalet",
			what, version, latestVersion())
	}
	return nil
}

// migrateTo migrates under a lock, so that several nodes can start at the same time.
func (db *DB) migrateTo(ctx context.Context, version int64) error {
	return db.Exclusive(ctx, "migrate", func() error { return db.migrateAlone(ctx, version) })
}

func (db *DB) migrateAlone(ctx context.Context, version int64) error {
	dialect := goose.DialectSQLite3
	if db.postgres {
		dialect = goose.DialectPostgres
	}
	var steps []*goose.Migration
	for i, name := range migrationFiles() {
		up := &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error { return db.apply(ctx, tx, name) }}
		steps = append(steps, goose.NewGoMigration(int64(i+1), up, nil))
	}
	provider, err := goose.NewProvider(dialect, db.pool, nil,
		goose.WithGoMigrations(steps...), goose.WithTableName(versionTable), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}
	current, err := provider.GetDBVersion(ctx)
	if err != nil {
		return fmt.Errorf("read the database's format: %w", err)
	}
	if err := checkVersion("database", current); err != nil || current >= version {
		return err
	}
	if _, err := provider.UpTo(ctx, version); err != nil {
		return fmt.Errorf("migrate the database: %w", err)
	}
	return nil
}

func (db *DB) apply(ctx context.Context, tx *sql.Tx, name string) error {
	data, err := migrations.ReadFile(name)
	if err != nil {
		return err
	}
	// What the engines cannot share follows a line "-- only ENGINE".
	sections := strings.Split(string(data), "\n-- only ")
	text := sections[0]
	for _, section := range sections[1:] {
		if own, ok := strings.CutPrefix(section, db.Engine()+"\n"); ok {
			text += "\n" + own
		}
	}
	if !db.postgres {
		// SQLite uses a column as the table's own key, instead of adding an index, only if its type is spelled INTEGER.
		text = strings.ReplaceAll(text, "BIGINT PRIMARY KEY", "INTEGER PRIMARY KEY")
	}
	_, err = tx.ExecContext(ctx, text)
	return err
}
