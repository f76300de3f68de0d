package app

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/api"
	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/base/rate"
	"github.com/keyvalet/keyvalet/internal/base/sandbox"
	"github.com/keyvalet/keyvalet/internal/base/seal"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/earn/signin"
	"github.com/keyvalet/keyvalet/internal/earn/signin/device"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

const minOperatorToken = 32

// config is the settings after they were checked and parsed.
type config struct {
	*Settings
	publicURL     *url.URL
	proxies       []netip.Prefix
	tls           *serverTLS
	egress        egress.Config
	files         httpproto.Files
	master        seal.Master
	operatorToken string
	secretFiles   []string
	signIn        *signin.Config
	vendors       map[string]*device.Client
	tokenTTL      time.Duration
	redis         *rate.Redis

	problems []error
}

// check notes a setting's problem, so that all are reported together.
func (c *config) check(setting string, err error) {
	if err != nil {
		c.problems = append(c.problems, fmt.Errorf("%s: %w", setting, err))
	}
}

func (c *config) require(ok bool, setting, what string) {
	if !ok {
		c.check(setting, errors.New(what))
	}
}

func (s *Settings) parse() (*config, error) {
	if err := s.load(); err != nil {
		return nil, err
	}
	c := &config{Settings: s}
	c.parseListener()
	c.parseMetrics()
	c.require(s.Plane == planeAll || s.Plane == planeData || s.Plane == planeControl, "plane", "it takes all, data or control")
	c.parseEgress()
	c.parseFiles()
	c.parseSecrets()
	c.parseLogin()
	c.parseSignIn()
	c.parseKeeper()
	c.parseNotify()
	c.parseRedis()
	c.require(s.AuditRetention >= 0 && s.AuditRetention <= 1200, "audit-retention", "it takes a number of months, up to 1200")
	seconds, err := strconv.ParseUint(cmp.Or(os.Getenv("TOKEN_TTL_SECONDS"), "3600"), 10, 25)
	c.require(err == nil && seconds > 0, "TOKEN_TTL_SECONDS", "it takes a whole number of seconds, from 1 to a year")
	c.tokenTTL = time.Duration(seconds) * time.Second
	for name, d := range map[string]time.Duration{
		"upstream-timeout": s.UpstreamTimeout, "connect-timeout": s.ConnectTimeout, "client-timeout": s.ClientTimeout, "shutdown-timeout": s.ShutdownTimeout,
		"ask-timeout": s.AskTimeout,
	} {
		c.require(d > 0, name, "it takes a duration above zero, such as 30s")
	}
	scheme, _, _ := strings.Cut(s.DatabaseURL, "://")
	c.require(s.DatabaseURL == "" || scheme == "postgres" || scheme == "postgresql", "database-url", "it takes postgres://…; leave it out for SQLite")
	return c, errors.Join(c.problems...)
}

func (c *config) parseListener() {
	host, port, err := net.SplitHostPort(c.Listen)
	_, portErr := strconv.ParseUint(port, 10, 16)
	if err != nil || portErr != nil {
		c.require(false, "listen", "it takes HOST:PORT, like "+defaultListen)
	} else {
		c.require(api.IsLoopback(host) || c.AllowRemote, "listen", "an address other than loopback needs --allow-remote")
	}
	c.require(!c.AllowRemote || c.TLSCert != "" || len(c.TrustedProxies) > 0, "allow-remote",
		"tokens would cross the network in the clear; add --tls-cert and --tls-key, or --trusted-proxy for a proxy that ends TLS")
	if c.TLSCert != "" || c.TLSKey != "" || c.TLSClientCA != "" {
		c.tls = &serverTLS{files: [3]string{c.TLSCert, c.TLSKey, c.TLSClientCA}}
		c.check("tls-cert, tls-key", c.tls.load())
	}
	for _, text := range c.TrustedProxies {
		prefix, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
			prefix, err = addr.Prefix(addr.BitLen())
		}
		c.require(err == nil, "trusted-proxy", "it takes a CIDR, like 10.0.0.0/8")
		c.proxies = append(c.proxies, prefix)
	}
	if c.PublicURL != "" {
		_, err := egress.ParseOrigin(c.PublicURL)
		c.require(err == nil, "public-url", "it takes an origin with no path, like https://keyvalet.example.com")
		c.publicURL, _ = url.Parse(strings.TrimRight(c.PublicURL, "/"))
	}
}

func (c *config) parseEgress() {
	c.egress.ConnectTimeout = c.ConnectTimeout
	for _, text := range c.ConnectTo {
		rule, err := egress.ParseConnectTo(text)
		c.check("connect-to", err)
		c.egress.ConnectTo = append(c.egress.ConnectTo, rule)
	}
	for _, text := range c.AllowUpstream {
		origin, err := egress.ParseOrigin(text)
		c.check("allow-upstream", err)
		if origin.IsServer() {
			c.egress.Servers = append(c.egress.Servers, origin)
		} else {
			c.egress.Allowed = append(c.egress.Allowed, origin)
		}
	}
	if c.UpstreamProxy != "" {
		u, err := url.Parse(c.UpstreamProxy)
		c.require(err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "", "upstream-proxy", "it takes a URL, like http://proxy.example.com:3128")
		c.egress.Proxy = u
	}
	if c.UpstreamCA != "" {
		roots, _ := x509.SystemCertPool() // a machine may have no root certificates
		c.egress.Roots = cmp.Or(roots, x509.NewCertPool())
		c.check("upstream-ca", addRoots(c.egress.Roots, c.UpstreamCA))
	}
}

func addRoots(pool *x509.CertPool, path string) error {
	text, err := textfile.ReadPEM(path)
	if err == nil && !pool.AppendCertsFromPEM(text) {
		err = fmt.Errorf("%s holds no PEM certificate", path)
	}
	return err
}

func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func (c *config) parseFiles() {
	home, _ := os.UserHomeDir() // a service may have no home folder
	c.files = httpproto.Files{Forbidden: []string{"/proc", "/sys"}}
	// On macOS the temporary folder is elsewhere, but people still write /tmp.
	for _, dir := range []string{os.TempDir(), "/tmp"} {
		if dir, err := realPath(dir); err == nil {
			c.files.Roots = append(c.files.Roots, dir)
		}
	}
	if home != "" {
		c.files.Home, _ = realPath(home)
		c.files.Forbidden = append(c.files.Forbidden, sandbox.SecretFiles(home)...)
	}
	own := []string{c.DataDir, c.TLSKey, c.Keeper.Config}
	for _, name := range SecretVariables() {
		if strings.HasSuffix(name, "_FILE") {
			own = append(own, os.Getenv(name))
		}
	}
	for _, path := range own {
		if absolute, err := filepath.Abs(path); err == nil && path != "" {
			c.secretFiles = append(c.secretFiles, absolute)
		}
	}
	c.files.Forbidden = append(c.files.Forbidden, c.secretFiles...)
	for _, dir := range c.FileRoots {
		info, err := os.Stat(dir)
		c.require(err == nil && info.IsDir(), "file-root", fmt.Sprintf("%q is not a folder", dir))
		dir, _ = realPath(dir) // the folder exists, so this cannot fail
		c.files.Roots = append(c.files.Roots, dir)
	}
}

func (c *config) parseSecrets() {
	c.master = seal.Master{Dir: c.DataDir, Keyring: c.Keyring}
	key, err := Secret("KEYVALET_MASTER_KEY")
	if key != "" {
		c.master.Key, err = seal.ParseKey(key)
	}
	c.check("KEYVALET_MASTER_KEY", err)
	c.operatorToken, err = Secret("KEYVALET_OPERATOR_TOKEN")
	c.check("KEYVALET_OPERATOR_TOKEN", err)
	c.require(c.operatorToken == "" || len(c.operatorToken) >= minOperatorToken, "KEYVALET_OPERATOR_TOKEN",
		fmt.Sprintf("it must have at least %d characters; make one with: openssl rand -hex 32", minOperatorToken))
}
