package store

import (
	"errors"
	"fmt"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"
)

// Explain adds the next step to an error of SQLite's that an operator can mend. Any other error stays as it is.
func Explain(err error) error {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		switch e.Code() & 0xff { // the rest is detail
		case codes.SQLITE_CORRUPT, codes.SQLITE_NOTADB:
			return fmt.Errorf("%w; the database is damaged: move keyvalet.db* out of the data folder, then run: keyvalet restore BACKUP", err)
		case codes.SQLITE_READONLY:
			return fmt.Errorf("%w; the database is read-only: let this user write the data folder and keyvalet.db* in it", err)
		case codes.SQLITE_FULL:
			return fmt.Errorf("%w; make room on the data folder's disk", err)
		}
	}
	return err
}
