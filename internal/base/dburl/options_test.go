package dburl

import "testing"

func TestNoOptionWeakensTLSUnasked(t *testing.T) {
	for query, want := range map[string]TLSMode{
		"ssl_ca=/root.pem&ssl_verify_identity=false": VerifyCA,
		"verifyServerCertificate=false":              Prefer,
		"requireSSL=false":                           Prefer,
		"ssl_check_hostname=true":                    VerifyFull,
		"sslmode=disable&sslmode=verify-full":        VerifyFull,
		"sslcert=/root.pem":                          VerifyCA,
	} {
		u, err := Parse("mysql://app:pw@db.example.com/shop?" + query)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := u.TLS(); got.Mode != want {
			t.Errorf("%s: mode %d, want %d", query, got.Mode, want)
		}
	}
}

func TestAPasswordInTheAuthOptionStaysOutOfTheStandIn(t *testing.T) {
	u, err := Parse("redis://cache.example.com?auth=hunter2&timeout=1")
	if err != nil {
		t.Fatal(err)
	}
	if got := u.StandIn().Options; got != "timeout=1" {
		t.Errorf("the options are %s", got)
	}
}
