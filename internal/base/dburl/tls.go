package dburl

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
)

// TLSMode says how the connection to a database is protected. A higher mode demands more.
type TLSMode int

// The modes are PostgreSQL's. The other databases' options map onto them.
const (
	Disable TLSMode = iota
	// Prefer uses TLS if the server offers it, and Require insists on it. Neither checks who the server is.
	Prefer
	Require
	// VerifyCA checks the certificate's chain, and VerifyFull also its name.
	VerifyCA
	VerifyFull
)

// TLS is what a URL's options ask for.
type TLS struct {
	Mode TLSMode
	// These name files on the broker's machine. RootFile is empty for the broker's own roots.
	RootFile, CertFile, KeyFile string
}

// NamesFiles reports whether connecting would read files on the broker's machine.
func (t TLS) NamesFiles() bool { return t.RootFile+t.CertFile+t.KeyFile != "" }

// loosely gives the many spellings of an option or a value, such as ssl-mode and sslMode, one form.
func loosely(name string) string {
	return strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(name))
}

func isTLSOption(name string) bool {
	name = loosely(name)
	return strings.HasPrefix(name, "ssl") || strings.HasPrefix(name, "tls") ||
		slices.Contains([]string{"usessl", "requiressl", "verifyservercertificate", "channelbinding", "gssencmode", "requireauth", "uselibpqcompat"}, name)
}

// notAsked is for a value that only declines to demand something. It does not turn TLS off.
const notAsked TLSMode = -1

// modes has what each value of each option asks for.
var modes = map[string]map[string]TLSMode{
	"sslmode": {
		"disable": Disable, "disabled": Disable, "allow": Prefer, "prefer": Prefer, "preferred": Prefer, "require": Require, "required": Require,
		"noverify": Require, "trust": Require, "verifyca": VerifyCA, "verifyfull": VerifyFull, "verifyidentity": VerifyFull,
	},
	"ssl": {
		"false": Disable, "0": Disable, "disable": Disable, "prefer": Prefer, "require": Require, "noverify": Require, `{"rejectunauthorized":false}`: Require,
		"true": VerifyFull, "1": VerifyFull, "verifyca": VerifyCA, "verifyfull": VerifyFull, `{"rejectunauthorized":true}`: VerifyFull, "{}": VerifyFull,
	},
	"tls":                     {"false": Disable, "preferred": Prefer, "skipverify": Require, "true": VerifyFull},
	"sslaccept":               {"acceptinvalidcerts": Require, "strict": VerifyFull},
	"usessl":                  {"false": Disable, "true": Require},
	"requiressl":              {"false": notAsked, "true": Require},
	"verifyservercertificate": {"false": notAsked, "true": VerifyCA},
	"sslverifycert":           {"false": notAsked, "true": VerifyCA},
	"sslverifyidentity":       {"false": notAsked, "true": VerifyFull},
	"sslcheckhostname":        {"false": notAsked, "true": VerifyFull},
	"sslcertreqs":             {"none": Require, "certnone": Require, "optional": VerifyFull, "required": VerifyFull, "certrequired": VerifyFull},
}

// TLS reads the URL's options. Where several of them name a mode, the one that demands most wins.
func (u *URL) TLS() (TLS, error) {
	var t TLS
	var asked []TLSMode
	for name, values := range u.Options {
		switch option, value := loosely(name), values[len(values)-1]; option {
		case "sslrootcert", "sslca", "sslcacerts":
			if value == "system" {
				asked = append(asked, VerifyFull)
			} else {
				t.RootFile = value
			}
		case "sslcert", "sslcertfile":
			t.CertFile = value
		case "sslkey", "sslkeyfile":
			t.KeyFile = value
		default:
			for _, value := range values {
				mode, known := modes[option][loosely(value)]
				if modes[option] != nil && !known {
					return t, fault.Invalid("the value of the URL's option %s is not known", option).Try("use sslmode=disable, prefer, require, verify-ca or verify-full")
				}
				if known && mode != notAsked {
					asked = append(asked, mode)
				}
			}
		}
	}
	// Prisma names the root with sslcert, and has no key beside it.
	if t.CertFile != "" && t.KeyFile == "" && t.RootFile == "" {
		t.RootFile, t.CertFile = t.CertFile, ""
	}
	t.Mode = u.modeFrom(asked)
	// As in PostgreSQL's and MySQL's own clients, naming a root asks for it to be checked.
	if t.RootFile != "" && t.Mode != Disable {
		t.Mode = max(t.Mode, VerifyCA)
	}
	return t, nil
}

func (u *URL) modeFrom(asked []TLSMode) TLSMode {
	secureScheme := u.Scheme == "rediss" || u.Scheme == "valkeys"
	switch {
	case secureScheme && asked == nil:
		return VerifyFull
	case secureScheme:
		return max(slices.Max(asked), Require)
	case asked != nil:
		return slices.Max(asked)
	case u.Protocol == Redis:
		return Disable
	}
	return Prefer
}

// Config returns the settings for a handshake with a host, or nil under Disable. roots are the broker's own, and nil for the system's.
func (t TLS) Config(host string, roots *x509.CertPool) (*tls.Config, error) {
	if t.Mode == Disable {
		return nil, nil
	}
	config := &tls.Config{ServerName: (&url.URL{Host: host}).Hostname(), RootCAs: roots, MinVersion: tls.VersionTLS12, InsecureSkipVerify: t.Mode < VerifyFull} //nolint:gosec // the URL decides, and VerifyCA is checked below
	if t.RootFile != "" {
		text, err := textfile.Read(t.RootFile)
		config.RootCAs = x509.NewCertPool()
		if err != nil || !config.RootCAs.AppendCertsFromPEM([]byte(text)) {
			return nil, fault.Invalid("the root certificate that the database's URL names cannot be read").Try("give the whole path of a PEM file on the broker's machine")
		}
	}
	if t.CertFile != "" || t.KeyFile != "" {
		pair, err := tls.LoadX509KeyPair(t.CertFile, t.KeyFile)
		if err != nil {
			return nil, fault.Invalid("the client certificate or key that the database's URL names cannot be read").Try("give the whole paths of two PEM files on the broker's machine")
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if t.Mode == VerifyCA {
		config.VerifyConnection = func(state tls.ConnectionState) error { return verifyChain(state.PeerCertificates, config.RootCAs) }
	}
	return config, nil
}

func verifyChain(chain []*x509.Certificate, roots *x509.CertPool) error {
	if len(chain) == 0 {
		return errors.New("the server showed no certificate")
	}
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, link := range chain[1:] {
		options.Intermediates.AddCert(link)
	}
	_, err := chain[0].Verify(options)
	return err
}
