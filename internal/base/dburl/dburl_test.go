package dburl

import (
	"fmt"
	"strings"
	"testing"
)

func TestURLsAsHostsHandThemOut(t *testing.T) {
	for _, c := range []struct {
		url, account string
		mode         TLSMode
		standIn      string
	}{
		{"postgres://app:pw@DB.example.com/shop", "app pw db.example.com:5432 shop", Prefer, "postgres://app:T@L/shop?sslmode=disable"},
		{
			`"postgresql://app:p%40%2F+w@h:6543/shop?sslmode=require&channel_binding=require&pgbouncer=true&schema=a%20b"`, "app p@/+w h:6543 shop", Require,
			"postgresql://app:T@L/shop?pgbouncer=true&schema=a%20b&sslmode=disable",
		},
		{"postgresql+psycopg://app:a@b#c%z@[::1]/shop?sslrootcert=system", "app a@b#c%z [::1]:5432 shop", VerifyFull, "postgresql+psycopg://app:T@L/shop?sslmode=disable"},
		{"jdbc:postgresql://h/shop?user=a@b&password=pw&ssl=true&sslpassword=x", "a@b pw h:5432 shop", VerifyFull, "jdbc:postgresql://L/shop?sslmode=disable&password=T&user=a%40b"},
		{`mysql://app:pw@h/shop?ssl={"rejectUnauthorized":true}&charset=utf8mb4`, "app pw h:3306 shop", VerifyFull, "mysql://app:T@L/shop?charset=utf8mb4"},
		{"mysql+pymysql://app:pw@h/shop?ssl_ca=/ca.pem", "app pw h:3306 shop", VerifyCA, "mysql+pymysql://app:T@L/shop"},
		{"mysql://app:pw@h/shop?sslaccept=strict", "app pw h:3306 shop", VerifyFull, "mysql://app:T@L/shop"},
		{"redis://:pw@h", " pw h:6379 ", Disable, "redis://default:T@L"},
		{"rediss://default:pw@h:6380/1", "default pw h:6380 1", VerifyFull, "redis://default:T@L/1"},
	} {
		u, err := Parse(c.url)
		if err != nil {
			t.Errorf("%s: %v", c.url, err)
			continue
		}
		settings, _ := u.TLS()
		account, standIn := fmt.Sprint(u.User, " ", u.Password, " ", u.Host, " ", u.Database), u.StandIn().URL("L", "T")
		if account != c.account || settings.Mode != c.mode || standIn != c.standIn {
			t.Errorf("%s: %q, mode %d, %s", c.url, account, settings.Mode, standIn)
		}
	}
}

func TestABadURLIsRefusedWithoutBeingQuoted(t *testing.T) {
	for _, url := range []string{
		"https://app:hunter2@h", "postgres://app:1234/hunter2@h/shop", "postgres://app:1234?hunter2@h/shop", "postgres://app:hunter2", "postgres://h/shop?password=hunter2",
		"postgres://app:hunter2@a,b/shop", "postgres://app:hunter2@/shop?host=/run/postgresql", "postgres://app:hunter2@h?sslmode=verify", "postgres://app:hunter2%00@h",
	} {
		if _, err := Parse(url); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
}
