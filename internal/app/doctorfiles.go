package app

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

const renewalNotice = 14 * 24 * time.Hour

func (d *doctor) checkCertificates() {
	if d.TLSCert+d.TLSClientCA+d.UpstreamCA == "" {
		d.note("certificates", Skipped, "none is set", "")
	}
	for _, file := range [][2]string{{"tls-cert", d.TLSCert}, {"tls-client-ca", d.TLSClientCA}, {"upstream-ca", d.UpstreamCA}} {
		setting, path := file[0], file[1]
		if path == "" {
			continue
		}
		mend := "put a current certificate in " + path
		all, err := readCertificates(path)
		if err != nil {
			d.note(setting, Failed, err.Error(), mend)
			continue
		}
		// A chain stops working when its first certificate expires, and a set of roots only when its last one does.
		byEnd := func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }
		cert := slices.MaxFunc(all, byEnd)
		if setting == "tls-cert" {
			cert = slices.MinFunc(all, byEnd)
		}
		end := cert.NotAfter.Format(time.RFC3339)
		switch left := time.Until(cert.NotAfter); {
		case left < 0:
			d.note(setting, Failed, "it expired at "+end, mend)
		case time.Now().Before(cert.NotBefore):
			d.note(setting, Failed, "it is not valid before "+cert.NotBefore.Format(time.RFC3339), "check this machine's clock, or "+mend)
		case left < renewalNotice:
			d.note(setting, Warned, "it expires at "+end, "renew it before then")
		default:
			d.note(setting, Passed, "it is valid until "+end, "")
		}
	}
}

func readCertificates(path string) (all []*x509.Certificate, _ error) {
	text, err := textfile.ReadPEM(path)
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		// The file may also contain the private key, which is skipped.
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, cert)
		}
	}
	if len(all) == 0 {
		return nil, cmp.Or(err, errors.New("the file holds no PEM certificate"))
	}
	return all, nil
}

// checkModes looks for secret files that other accounts can read. A file that its group can read gets only a warning, because some
// platforms hand a secret to a service in that way.
func (d *doctor) checkModes() {
	const check = "file modes"
	if runtime.GOOS == "windows" {
		d.note(check, Skipped, "Windows has none", "")
		return
	}
	before, paths := len(d.findings), slices.Clone(d.secretFiles)
	entries, err := os.ReadDir(d.DataDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.note(check, Failed, err.Error(), "run keyvalet as the account that owns the data folder")
	}
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, "master.key") || strings.HasPrefix(name, "keyvalet.db") || name == "operator.token" {
			paths = append(paths, Folder(d.DataDir).path(name))
		}
	}
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		info, err := os.Stat(path)
		// A missing file is reported by the check of the settings.
		if err != nil || info.Mode().Perm()&0o077 == 0 {
			continue
		}
		status, who := Warned, "its group"
		if info.Mode().Perm()&0o007 != 0 {
			status, who = Failed, "every account"
		}
		d.note(check, status, fmt.Sprintf("%s has mode %04o, which opens it to %s", path, info.Mode().Perm(), who), fmt.Sprintf("chmod go= %q", path))
	}
	if len(d.findings) == before {
		d.note(check, Passed, "no other account can read the data folder or a secret's file", "")
	}
}
