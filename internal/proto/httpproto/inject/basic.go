package inject

import (
	"cmp"
	"encoding/base64"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// newBasic takes {username, password}, or fills the auth's own templates for the two from the secret.
func newBasic(s spec) (Strategy, error) {
	username, hasUsername := s.field("username")
	password, hasPassword := s.field("password")
	// A user name comes back in ordinary answers. It is the secret only if the password is a mere filler, like "X".
	secrets := []string{password}
	if len(password) < 8 {
		secrets = append(secrets, username)
	}
	var err error
	switch {
	case hasUsername && hasPassword && username+password != "":
	case s.Username != "":
		var inName, inPassword []string
		var errName, errPassword error
		username, inName, errName = s.fill(s.Username)
		password, inPassword, errPassword = s.fill(s.Password)
		if secrets, err = inPassword, cmp.Or(errName, errPassword); len(secrets) == 0 {
			secrets = inName
		}
	default:
		err = shapeError(`{"username": "…", "password": "…"}`)
	}
	if err == nil && strings.Contains(username, ":") {
		err = fault.Invalid("a user name for basic auth cannot hold a colon").Try("check that user name and password are in their own fields")
	}
	encoded := base64.StdEncoding.EncodeToString([]byte(username + ":" + password))
	return &fixed{
		needs:   Needs{Headers: []string{"Authorization"}},
		values:  []string{"Basic " + encoded},
		secrets: append(secrets, strings.TrimRight(encoded, "=")),
	}, cmp.Or(err, oneLine(username+password))
}
