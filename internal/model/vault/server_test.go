package vault

import "testing"

func TestTheReaderDoesNotFollowAURLThatProtectsItLess(t *testing.T) {
	const base = "postgres://app:pw@db.example.com/shop?sslmode=require"
	for _, demand := range []string{"&channel_binding=require", "&require_auth=scram-sha-256"} {
		for next, kept := range map[string]bool{base: false, base + demand: true} {
			s, c := &stored{Secret: base + demand, Reader: &account{"reader", "its-password"}}, &Credential{}
			c.Provider = "postgres"
			if err := s.setDatabase(c, Input{}, next); err != nil || (s.Reader != nil) != kept {
				t.Errorf("after %s became %s, the reader is %v (%v)", s.Secret, next, s.Reader, err)
			}
		}
	}
}
