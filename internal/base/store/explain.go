package store

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"
)

// sqliteCode returns the primary result code of an error from SQLite, or 0 for any other error.
func sqliteCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff // the higher bits give detail
	}
	return 0
}

// diskRefused reports whether SQLite could not write to its disk. A quota or a limit on file size shows as an I/O error.
func diskRefused(err error) bool {
	code := sqliteCode(err)
	return code == codes.SQLITE_FULL || code == codes.SQLITE_IOERR
}

// Unavailable reports whether an error is the fault of the database or of the way to it, and not of one statement.
func Unavailable(err error) bool {
	if code := sqliteCode(err); code != 0 {
		return diskRefused(err) || slices.Contains([]int{codes.SQLITE_BUSY, codes.SQLITE_READONLY, codes.SQLITE_CANTOPEN, codes.SQLITE_NOMEM}, code)
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && len(e.Code) >= 2 {
		// The classes are: connection, transaction state (such as read-only), rollback, resources, shutdown, and system errors.
		return slices.Contains([]string{"08", "25", "40", "53", "57", "58"}, e.Code[:2])
	}
	if _, ok := errors.AsType[net.Error](err); ok {
		return true
	}
	outages := []error{ErrDiskFull, context.Canceled, driver.ErrBadConn, io.ErrUnexpectedEOF}
	return slices.ContainsFunc(outages, func(outage error) bool { return errors.Is(err, outage) })
}

// Explain adds the next step to an error from SQLite that an operator can mend. Any other error stays as it is.
func Explain(err error) error {
	switch sqliteCode(err) {
	case codes.SQLITE_CORRUPT, codes.SQLITE_NOTADB:
		return fmt.Errorf("%w; the database is damaged: move keyvalet.db* out of the data folder, then run: keyvalet restore BACKUP", err)
	case codes.SQLITE_READONLY:
		return fmt.Errorf("%w; the database is read-only: let this user write the data folder and keyvalet.db* in it", err)
	case codes.SQLITE_FULL:
		return fmt.Errorf("%w; make room on the data folder's disk", err)
	}
	return err
}
