package app

import (
	"context"
	"net"

	"github.com/keyvalet/keyvalet/internal/base/dburl"
	"github.com/keyvalet/keyvalet/internal/base/egress"
	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/model/vault"
)

// checkServers checks the operator's credentials for databases and SSH hosts. It logs in nowhere, since a log-in must be on record.
func (d *doctor) checkServers(ctx context.Context) {
	if d.vault == nil {
		return
	}
	all, err := d.vault.List(ctx, identity.Actor{ID: identity.OperatorID})
	if err != nil {
		d.judge("credentials", err, "", "delete the credential that does not open, or restore a backup")
		return
	}
	out := egress.New(d.egress)
	defer out.Close()
	for _, c := range all {
		if c.Protocol() != "" && !c.Disabled {
			d.checkServer(ctx, out, c)
		}
	}
}

func (d *doctor) checkServer(ctx context.Context, out *egress.Client, c *vault.Credential) {
	check, tryIt := c.Protocol()+" "+c.ID, "`keyvalet credential test "+c.ID+"` logs in"
	conn, err := out.DialServer(ctx, egress.Origin{Scheme: c.Protocol(), Host: c.Hosts[0]})
	if err != nil {
		d.note(check, Warned, err.Error(), "see that the server runs and lets this machine in; "+tryIt)
		return
	}
	_ = conn.Close() // The connection only showed that the server listens.
	if c.IsDatabase() {
		verified, err := verifiesServer(c)
		if err != nil {
			d.judge(check, err, "", "")
			return
		}
		if !verified && !isLoopback(conn) {
			d.note(check, Warned, "its URL does not ask for the server's certificate to be checked, so whoever is on the way can pose as the server",
				"add sslmode=verify-full to the URL, or use rediss://")
			return
		}
	}
	d.note(check, Passed, c.Hosts[0]+" listens; "+tryIt, "")
}

// verifiesServer also fails if a file that the URL names cannot be read.
func verifiesServer(c *vault.Credential) (bool, error) {
	u, err := dburl.Parse(c.Secret())
	if err != nil {
		return false, err
	}
	settings, err := u.TLS()
	if err != nil {
		return false, err
	}
	_, err = settings.Config(u.Host, nil)
	return settings.Mode >= dburl.VerifyCA, err
}

func isLoopback(conn net.Conn) bool {
	address, isTCP := conn.RemoteAddr().(*net.TCPAddr)
	return isTCP && address.IP.IsLoopback()
}
