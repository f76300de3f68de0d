package teams

import (
	"context"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	metadataURL = "https://login.botframework.com/v1/.well-known/openidconfiguration"
	issuer      = "https://api.botframework.com"
	// channel is the only one that counts: on others, such as Web Chat, a sender says who they are.
	channel   = "msteams"
	clockSkew = 5 * time.Minute

	keysLifetime = 24 * time.Hour
	// fetchPause keeps strangers, who can name any key, from making the broker fetch again and again.
	fetchPause   = 30 * time.Second
	maxKeysBytes = 8 << 20
)

var errNotTeams = fault.Policy("this route takes only what Teams sends to this bot from its own tenant").Try("check --teams-app-id and --teams-tenant")

// verified returns the request's activity, if Teams sent it. The token names no person and does not sign the body.
func (a *API) verified(r *http.Request) (*activity, error) {
	claims := jwt.MapClaims{}
	_, err := jwt.ParseWithClaims(wire.Bearer(r), claims, func(t *jwt.Token) (any, error) {
		id, _ := t.Header["kid"].(string)
		return a.keys.find(r.Context(), a.HTTP, id)
	}, jwt.WithValidMethods([]string{"RS256"}), jwt.WithIssuer(issuer), jwt.WithAudience(a.Bot.AppID), jwt.WithExpirationRequired(), jwt.WithLeeway(clockSkew))
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return nil, f
	} else if err != nil {
		return nil, errNotTeams
	}
	body, err := wire.ReadBody(r, maxActivityBytes, "send one activity")
	if err != nil {
		return nil, err
	}
	var in activity
	if json.Unmarshal(body, &in) != nil || in.ChannelID != channel || in.ServiceURL == "" || claims["serviceurl"] != in.ServiceURL ||
		!strings.EqualFold(in.ChannelData.Tenant.ID, a.Bot.Tenant) {
		return nil, errNotTeams
	}
	return &in, nil
}

// keySet holds the signing keys that are endorsed for Teams.
type keySet struct {
	mu             sync.Mutex
	byID           map[string]*rsa.PublicKey
	fetched, tried time.Time
}

func (s *keySet) find(ctx context.Context, client *http.Client, id string) (*rsa.PublicKey, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.fetched) > keysLifetime {
		s.byID = nil
	}
	if s.byID[id] == nil && time.Since(s.tried) > fetchPause {
		keys, err := fetchKeys(context.WithoutCancel(ctx), client) // a caller who leaves must not spoil it for the next
		if s.tried = time.Now(); err != nil {
			return nil, &fault.Error{Code: fault.UpstreamUnreachable, Message: "Teams' signing keys could not be fetched", Hint: "try again in a minute", Cause: err}
		}
		s.byID, s.fetched = keys, s.tried
	}
	if s.byID[id] == nil {
		return nil, errNotTeams
	}
	return s.byID[id], nil
}

func fetchKeys(ctx context.Context, client *http.Client) (map[string]*rsa.PublicKey, error) {
	var metadata struct {
		KeysURL string `json:"jwks_uri"`
	}
	if err := getJSON(ctx, client, metadataURL, &metadata); err != nil {
		return nil, err
	}
	var set struct {
		Keys []struct {
			Kid, N, E    string
			Endorsements []string
		}
	}
	if err := getJSON(ctx, client, metadata.KeysURL, &set); err != nil {
		return nil, err
	}
	keys := map[string]*rsa.PublicKey{}
	for _, k := range set.Keys {
		if slices.Contains(k.Endorsements, channel) {
			keys[k.Kid] = &rsa.PublicKey{N: number(k.N), E: int(number(k.E).Int64())}
		}
	}
	return keys, nil
}

func number(text string) *big.Int {
	digits, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(text, "=")) // a broken key verifies nothing
	return new(big.Int).SetBytes(digits)
}

func getJSON(ctx context.Context, client *http.Client, address string, v any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered HTTP %d", address, response.StatusCode)
	}
	return json.NewDecoder(io.LimitReader(response.Body, maxKeysBytes)).Decode(v)
}
