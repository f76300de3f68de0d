package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"golang.org/x/oauth2"

	"github.com/keyvalet/keyvalet/internal/model/people"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

const (
	gitHubSite = "https://github.com"
	gitHubAPI  = "https://api.github.com"
)

// GitHub returns the provider for an OAuth app on github.com.
func GitHub(client *http.Client, clientID string) Provider {
	return Provider{id: "github", name: "GitHub", clientID: clientID, scopes: []string{"user:email"}, dialect: gitHub{client}}
}

type gitHub struct{ http *http.Client }

func (gitHub) endpoint(context.Context) (oauth2.Endpoint, error) {
	return oauth2.Endpoint{AuthURL: gitHubSite + "/login/oauth/authorize", TokenURL: gitHubSite + "/login/oauth/access_token", AuthStyle: oauth2.AuthStyleInParams}, nil
}

// identify knows a person by GitHub's numeric id, because a user name can pass to someone else. It ignores the profile's address, which is not verified.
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

func (g gitHub) get(ctx context.Context, token *oauth2.Token, path string, v any) error {
	request := remote.Request{URL: gitHubAPI + path, Bearer: token.AccessToken, Header: http.Header{"Accept": {"application/vnd.github+json"}}}
	if err := remote.Call(ctx, g.http, request, v); err != nil {
		return fmt.Errorf("read %s from GitHub: %w", path, err)
	}
	return nil
}
