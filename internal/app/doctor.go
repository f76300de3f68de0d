package app

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/sandbox"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// Verdict is how a check ended.
type Verdict string

// The verdicts. A warning is about something that works for now, or that not every broker needs.
const (
	Passed  Verdict = "ok"
	Warned  Verdict = "warn"
	Failed  Verdict = "fail"
	Skipped Verdict = "skip"
)

// Finding is the result of one check. It never contains a secret.
type Finding struct {
	Check  string  `json:"check"`
	Status Verdict `json:"status"`
	Detail string  `json:"detail"`
	Mend   string  `json:"mend,omitempty"`
}

const (
	checkTimeout = 10 * time.Second
	// maxSkew is how far a node's clock may be from the database's. Nodes judge expiry and dead nodes by their own clocks, and a
	// revocation is promised within a second.
	maxSkew = time.Second
)

// doctor collects findings. Its vault is nil until the checks of the database and of the key have passed.
type doctor struct {
	*config
	vault    *vault.Vault
	findings []Finding
}

func (d *doctor) note(check string, status Verdict, detail, mend string) {
	d.findings = append(d.findings, Finding{check, status, detail, mend})
}

// judge notes a pass if err is nil, and otherwise a failure. The next step is the error's own hint or, if it has none, mend.
func (d *doctor) judge(check string, err error, passed, mend string) {
	if err == nil {
		d.note(check, Passed, passed, "")
		return
	}
	if f, ok := errors.AsType[*fault.Error](err); ok && f.Hint != "" {
		mend = f.Hint
	}
	d.note(check, Failed, err.Error(), mend)
}

// Diagnose checks what a broker with these settings needs. It takes no lock and changes nothing, so a broker may be running meanwhile.
func Diagnose(ctx context.Context, s *Settings) []Finding {
	c, err := s.parse()
	d := &doctor{config: c}
	if err == nil {
		d.note("settings", Passed, "they are valid", "")
	} else {
		for _, problem := range problemsIn(err) {
			d.note("settings", Failed, problem, "correct the flag, its KEYVALET_* variable or config.toml; `keyvalet serve --help` lists them")
		}
	}
	if c == nil {
		d.note("the rest", Skipped, "the settings cannot be read", "")
		return d.findings
	}
	if db := d.checkStorage(ctx); db != nil {
		defer db.Close()
	}
	d.checkDisk()
	d.checkBroker(ctx)
	if d.redis != nil {
		d.judge("redis", d.redis.Check(ctx), "it answers and runs scripts", "")
	} else {
		d.note("redis", Skipped, "none is in use, so each node has its own rate windows", "")
	}
	d.checkCertificates()
	d.checkModes()
	if err := sandbox.Available(); err != nil {
		d.note("confinement", Warned, strings.Join(problemsIn(err), "; "),
			"only `keyvalet run` needs it: use Linux 6.12 or later with Landlock and unprivileged user namespaces, or run programs under another account")
	} else {
		d.note("confinement", Passed, "`keyvalet run` can confine programs", "")
	}
	d.checkIntegrations(ctx)
	d.checkServers(ctx)
	return d.findings
}

// problemsIn returns the message of each error that errors.Join has put into err.
func problemsIn(err error) []string {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return []string{err.Error()}
	}
	var all []string
	for _, part := range joined.Unwrap() {
		all = append(all, problemsIn(part)...)
	}
	return all
}

// checkStorage checks the database, the clock and the key. It returns the database if that opened.
func (d *doctor) checkStorage(ctx context.Context) *store.DB {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	var format, latest int64
	db, err := store.Inspect(ctx, Folder(d.DataDir).path("keyvalet.db"), d.DatabaseURL)
	if err == nil {
		format, latest, err = db.Format(ctx)
	} else if d.DatabaseURL == "" && errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	switch {
	case err != nil && format > latest:
		d.note("database", Failed, err.Error(), "install the release that last used it, or a later one")
	case err != nil && d.DatabaseURL != "":
		d.note("database", Failed, strings.Join(strings.Fields(err.Error()), " "), "see that PostgreSQL runs and lets this machine in, and check database-url")
	case err != nil:
		d.note("database", Failed, err.Error(), "give this account the file, or if it is damaged: keyvalet restore BACKUP --data-dir NEW")
	case format == 0 && d.brokerRuns(ctx):
		d.note("database", Failed, "a broker runs on this data folder, but with another database", "give doctor the flags and variables that `keyvalet serve` got")
	case format == 0:
		d.note("database", Warned, "it holds no vault yet", "`keyvalet serve` makes one; if there should be one, check data-dir and database-url")
	case format < latest:
		d.note("database", Warned, fmt.Sprintf("it has format %d, and the next start migrates it to %d", format, latest), "keep a backup from before that")
	default:
		d.note("database", Passed, fmt.Sprintf("%s, format %d", db.Engine(), format), "")
	}
	if err == nil && d.DatabaseURL != "" {
		skew, err := db.Skew(ctx)
		if err == nil && skew > maxSkew {
			err = fmt.Errorf("it is %s off the database's", skew.Round(time.Millisecond))
		}
		d.judge("clock", err, "it is within a second of the database's", "turn on time synchronisation (NTP) here and on the database's machine")
	} else {
		d.note("clock", Skipped, "there is no database server to compare it with", "")
	}
	if err != nil || format == 0 {
		d.note("key", Skipped, "there is no vault to try it on", "")
	} else {
		d.checkKey(ctx, db)
	}
	return db
}

func (d *doctor) checkKey(ctx context.Context, db *store.DB) {
	keys, err := seal.Peek(ctx, db, d.master)
	switch {
	case err != nil:
		d.note("key", Failed, err.Error(), "put back your copy of the master key; without it neither the vault nor a backup opens")
	case keys == nil:
		d.note("key", Warned, "the database has no keyring", "`keyvalet serve` makes one if the database is new; otherwise restore a backup")
	default:
		d.note("key", Passed, "the master key in "+keys.Where()+" opens the vault", "")
		d.vault = vault.New(db, keys, nil, nil) // the doctor only reads, so the vault needs no audit log
	}
}
