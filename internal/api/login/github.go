package login

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/model/people"
)

const (
	gitHubSite = "https://github.com"
	gitHubAPI  = "https://api.github.com"
)

// GitHub returns the provider for an OAuth app on github.com.
func GitHub(clientID string) Provider {
	return Provider{id: "github", name: "GitHub", clientID: clientID, scopes: []string{"user:email"}, dialect: gitHub{}}
}

type gitHub struct{}

func (gitHub) endpoint(context.Context) (oauth2.Endpoint, error) {
	return oauth2.Endpoint{AuthURL: gitHubSite + "/login/oauth/authorize", TokenURL: gitHubSite + "/login/oauth/access_token", AuthStyle: oauth2.AuthStyleInParams}, nil
}

// identify goes by the numeric id, since a user name can pass to someone else, and ignores the profile's address.
func (g gitHub) identify(ctx context.Context, token *oauth2.Token, _ string) (who people.External, _ error) {
	var user struct {
		ID   int64
		Name string
	}
	if err := g.get(ctx, token, "/user", &user); err != nil {
		return who, err
	}
	if user.ID <= 0 {
		return who, errors.New("GitHub named no user id")
	}
	var emails []struct {
		Email             string
		Primary, Verified bool
	}
	if err := g.get(ctx, token, "/user/emails?per_page=100", &emails); err != nil {
		return who, err
	}
	who = people.External{Issuer: gitHubSite, Subject: strconv.FormatInt(user.ID, 10), Name: user.Name}
	for _, e := range emails {
		if e.Primary {
			who.Email, who.EmailVerified = e.Email, e.Verified
		}
	}
	return who, nil
}

func (gitHub) get(ctx context.Context, token *oauth2.Token, path string, v any) error {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, gitHubAPI+path, nil)
	if err != nil {
		return err
	}
	r.Header.Set("Accept", "application/vnd.github+json")
	r.Header.Set("User-Agent", "keyvalet")
	resp, err := oauth2.NewClient(ctx, oauth2.StaticTokenSource(token)).Do(r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("GitHub answered %d for %s", resp.StatusCode, path)
	}
	return json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(v)
}
