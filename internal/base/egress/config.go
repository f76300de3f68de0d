package egress

import (
	"crypto/x509"
	"errors"
	"net"
	"net/url"
	"regexp"
	"strings"
	"time"
)

// Config holds the operator's settings for outbound traffic.
type Config struct {
	ConnectTo []ConnectTo
	// Allowed lists the exceptions to "HTTPS, port 443, a public address".
	Allowed []Origin
	// Servers lists the databases and SSH hosts that anyone's credentials may reach.
	Servers []Origin
	// Roots replaces the system's roots if it is not nil.
	Roots *x509.CertPool
	Proxy *url.URL
	// DNSServer, if set, is asked for TXT records.
	DNSServer string
	// ConnectTimeout applies separately to looking up a name, to connecting and to the TLS handshake.
	ConnectTimeout time.Duration
}

// ConnectTo sends the connections for one host and port to another address. An empty part matches anything, or changes nothing.
type ConnectTo struct{ name, port, toName, toPort string }

var connectToForm = regexp.MustCompile(`^(\[[^\]]+\]|[^:]*):(\d{0,5}|\*):(\[[^\]]+\]|[^:]*):(\d{0,5})$`)

// ParseConnectTo reads curl's HOST:PORT:ADDR:PORT.
func ParseConnectTo(text string) (ConnectTo, error) {
	m := connectToForm.FindStringSubmatch(text)
	if m == nil || m[3] == "" {
		return ConnectTo{}, errors.New("it takes HOST:PORT:ADDR:PORT, like api.example.com:443:127.0.0.1:8443")
	}
	rule := ConnectTo{port: strings.TrimPrefix(m[2], "*"), toName: strings.Trim(m[3], "[]"), toPort: m[4]}
	if m[1] != "" && m[1] != "*" {
		host, err := NormalizeHost(m[1])
		if err != nil {
			return ConnectTo{}, err
		}
		rule.name, _ = split(host)
	}
	return rule, nil
}

// redirect returns the address that the operator named for a host, if any.
func (c *Config) redirect(name, port string) (string, bool) {
	for _, r := range c.ConnectTo {
		if (r.name == name || r.name == "" && !plainlyPrivate(name)) && (r.port == port || r.port == "") {
			if r.toPort != "" {
				port = r.toPort
			}
			return net.JoinHostPort(r.toName, port), true
		}
	}
	return "", false
}

// Origin is a scheme and a normalised host.
type Origin struct{ Scheme, Host string }

// ParseOrigin reads an origin such as http://127.0.0.1:11434.
func ParseOrigin(text string) (Origin, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" && serverPorts[u.Scheme] == "" || u.User != nil || strings.Trim(u.RequestURI(), "/") != "" {
		return Origin{}, errors.New("it takes an origin with no path, like http://127.0.0.1:11434 or postgres://db.example.com")
	}
	if port := serverPorts[u.Scheme]; port != "" && u.Port() == "" {
		u.Host += ":" + port
	}
	host, err := NormalizeHost(u.Host)
	return Origin{u.Scheme, host}, err
}

// exception returns the allowed origin for a host. Plain http without a port means port 80.
func (c *Config) exception(host string) (Origin, bool) {
	for _, o := range c.Allowed {
		if o.Host == host {
			return o, true
		}
	}
	return Origin{}, false
}

// address returns the host and port to dial for the origin.
func (o Origin) address() string {
	name, port := split(o.Host)
	if o.Scheme == "http" && port == httpsPort {
		port = "80"
	}
	return net.JoinHostPort(name, port)
}
