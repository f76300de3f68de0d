package inject

import (
	"encoding/base64"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// newBasic takes a secret of the form {username, password}, or else fills the auth's templates for those two from the secret.
func newBasic(s spec) (Strategy, error) {
	username, password, secrets, err := basicParts(s)
	if err != nil {
		return nil, err
	}
	if strings.Contains(username, ":") {
		return nil, fault.Invalid("a user name for basic auth cannot hold a colon").Try("check that user name and password are in their own fields")
	}
	if err := oneLine(username + password); err != nil {
		return nil, err
	}
	encoded := base64.StdEncoding.EncodeToString([]byte(username + ":" + password))
	return &fixed{
		needs:   Needs{Headers: []string{"Authorization"}},
		values:  []string{"Basic " + encoded},
		secrets: append(secrets, strings.TrimRight(encoded, "=")),
	}, nil
}

// basicParts also returns the parts to scrub from answers. A user name appears in ordinary answers, so it is scrubbed only
// if it is the real secret, and the password is a mere filler such as "X".
func basicParts(s spec) (username, password string, secrets []string, _ error) {
	username, hasUsername := s.field("username")
	password, hasPassword := s.field("password")
	if hasUsername && hasPassword && username+password != "" {
		if len(password) < 8 {
			return username, password, []string{password, username}, nil
		}
		return username, password, []string{password}, nil
	}
	if s.Username == "" {
		return "", "", nil, shapeError(`{"username": "…", "password": "…"}`)
	}
	username, inUsername, err := s.fill(s.Username)
	if err != nil {
		return "", "", nil, err
	}
	password, secrets, err = s.fill(s.Password)
	if len(secrets) == 0 {
		secrets = inUsername
	}
	return username, password, secrets, err
}
