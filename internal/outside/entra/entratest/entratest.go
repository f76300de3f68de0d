// Package entratest is a strict fake of one Entra ID tenant and of Graph, for tests only.
package entratest

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
	"golang.org/x/oauth2"
)

// The app registration.
const (
	Tenant   = "7e0a1d52-0c5b-4a53-9d0e-52f1c6a1b001"
	ClientID = "c11e0a1d-44f1-4a0b-8a55-3d1f0e9cb002"
	Secret   = "the-app~s-client-secret"
)

const site = "https://login.microsoftonline.com/" + Tenant

var issuers = map[string]string{"1.0": "https://sts.windows.net/" + Tenant + "/", "2.0": site + "/v2.0"}

// Claims are a token's. A nil value removes a claim.
type Claims = map[string]any

// User is someone in the directory.
type User struct {
	PrincipalName string
	Guest         bool
	Disabled      bool
	// Groups are those that hold them directly.
	Groups []string
}

// Fake serves login.microsoftonline.com and graph.microsoft.com. While it serves, change it only inside Do.
type Fake struct {
	Users map[string]*User
	// Parents maps a group to the group that holds it.
	Parents map[string]string
	// Intercept may answer a request in the fake's place.
	Intercept func(http.ResponseWriter, *http.Request) (answered bool)
	// AppToken is the one that Graph accepts.
	AppToken string

	mu       sync.Mutex
	keys     []int
	codes    map[string]grant
	requests []string
}

type grant struct {
	asked   url.Values
	idToken string
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var keys = sync.OnceValue(func() []*rsa.PrivateKey {
	return []*rsa.PrivateKey{must(rsa.GenerateKey(rand.Reader, 2048)), must(rsa.GenerateKey(rand.Reader, 2048))}
})

func keyID(n int) string { return "key-" + strconv.Itoa(n) }

// New returns an empty tenant that signs with key 0.
func New() *Fake {
	return &Fake{Users: map[string]*User{}, Parents: map[string]string{}, keys: []int{0}, codes: map[string]grant{}, AppToken: rand.Text()}
}

// Do runs change between requests.
func (f *Fake) Do(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

// Add puts someone in the directory, and returns their object id.
func (f *Fake) Add(u User) string {
	id := uuid.NewString()
	f.Do(func() { f.Users[id] = &u })
	return id
}

// Publish sets the numbers of the keys that are valid. The first one signs.
func (f *Fake) Publish(numbers ...int) { f.Do(func() { f.keys = numbers }) }

// Count returns how many requests had part in their host and path.
func (f *Fake) Count(part string) (n int) {
	f.Do(func() {
		n = len(slices.DeleteFunc(slices.Clone(f.requests), func(r string) bool { return !strings.Contains(r, part) }))
	})
	return n
}

// Token returns a person's access token of version "1.0" or "2.0", with changes.
func (f *Fake) Token(version, objectID string, changes Claims) string {
	now := time.Now().Unix()
	claims := jwt.MapClaims{
		"ver": version, "iss": issuers[version], "tid": Tenant, "oid": objectID, "sub": rand.Text(), "scp": "access_as_user",
		"iat": now, "nbf": now, "exp": now + 3600, "aud": ClientID,
	}
	if version == "1.0" {
		claims["aud"] = "api://" + ClientID
	}
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, v any) bool { return v == nil })
	var n int
	f.Do(func() { n = f.keys[0] })
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = keyID(n)
	return must(token.SignedString(keys()[n%2]))
}

// Authorize is a person logging in at the page that the app sent them to. It returns where they go next.
func (f *Fake) Authorize(page *url.URL, objectID string, changes Claims) *url.URL {
	asked, code := page.Query(), rand.Text()
	answer := url.Values{"state": {asked.Get("state")}, "code": {code}}
	claims, scopes := Claims{"scp": nil, "nonce": asked.Get("nonce")}, strings.Fields(asked.Get("scope"))
	if !slices.Contains(scopes, "profile") {
		claims["oid"] = nil
	}
	maps.Copy(claims, changes)
	idToken := f.Token("2.0", objectID, claims)
	if !strings.HasPrefix(page.String(), site+"/oauth2/v2.0/authorize?") || asked.Get("client_id") != ClientID || asked.Get("response_type") != "code" || !slices.Contains(scopes, "openid") {
		answer.Set("error", "invalid_request")
	}
	f.Do(func() { f.codes[code] = grant{asked, idToken} })
	return must(url.Parse(asked.Get("redirect_uri") + "?" + answer.Encode()))
}

func (f *Fake) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.requests = append(f.requests, r.Host+r.URL.Path)
	w.Header().Set("Content-Type", "application/json")
	if f.Intercept == nil || !f.Intercept(w, r) {
		status, body := f.answer(r)
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(body) // the caller has left
	}
}

func (f *Fake) answer(r *http.Request) (status int, body any) {
	switch route := r.Method + " https://" + r.Host + r.URL.Path; route {
	case "GET " + site + "/.well-known/openid-configuration":
		return http.StatusOK, Claims{"issuer": issuers["1.0"], "jwks_uri": site + "/discovery/keys"}
	case "GET " + site + "/v2.0/.well-known/openid-configuration":
		return http.StatusOK, Claims{"issuer": issuers["2.0"], "jwks_uri": site + "/discovery/v2.0/keys"}
	case "GET " + site + "/discovery/keys", "GET " + site + "/discovery/v2.0/keys":
		set := []any{Claims{"kty": "of the future", "kid": "odd"}}
		for _, n := range f.keys {
			set = append(set, jose.JSONWebKey{Key: keys()[n%2].Public(), KeyID: keyID(n), Use: "sig"})
		}
		return http.StatusOK, Claims{"keys": set}
	case "POST " + site + "/oauth2/v2.0/token":
		return f.issue(r)
	default:
		if rest, ok := strings.CutPrefix(route, "GET https://graph.microsoft.com/v1.0/users/"); ok {
			return f.graph(r, rest)
		}
		return http.StatusBadRequest, Claims{"error": "invalid_request"}
	}
}

func (f *Fake) issue(r *http.Request) (status int, body any) {
	form := r.PostFormValue
	g, known := f.codes[form("code")]
	delete(f.codes, form("code"))
	switch {
	case form("client_id") != ClientID || form("client_secret") != Secret:
		return http.StatusUnauthorized, Claims{"error": "invalid_client", "error_description": "not the secret: " + form("client_secret")}
	case form("grant_type") == "client_credentials" && form("scope") == "https://graph.microsoft.com/.default":
		return http.StatusOK, Claims{"token_type": "Bearer", "expires_in": 3599, "access_token": f.AppToken}
	case form("grant_type") == "authorization_code" && known && form("redirect_uri") == g.asked.Get("redirect_uri") &&
		oauth2.S256ChallengeFromVerifier(form("code_verifier")) == g.asked.Get("code_challenge"):
		return http.StatusOK, Claims{"token_type": "Bearer", "expires_in": 3599, "access_token": rand.Text(), "id_token": g.idToken}
	}
	return http.StatusBadRequest, Claims{"error": "invalid_grant"}
}

func (f *Fake) graph(r *http.Request, rest string) (status int, body any) {
	id, relation, _ := strings.Cut(rest, "/")
	u, query := f.Users[id], r.URL.Query()
	switch {
	case r.Header.Get("Authorization") != "Bearer "+f.AppToken:
		return http.StatusUnauthorized, Claims{"error": Claims{"code": "InvalidAuthenticationToken"}}
	case u == nil:
		return http.StatusNotFound, Claims{"error": Claims{"code": "Request_ResourceNotFound"}}
	case relation == "":
		user := Claims{"userPrincipalName": u.PrincipalName, "displayName": "Someone"}
		if strings.Contains(query.Get("$select"), "userType") { // it is not among the default fields
			user["userType"] = map[bool]string{false: "Member", true: "Guest"}[u.Guest]
		}
		if strings.Contains(query.Get("$select"), "accountEnabled") {
			user["accountEnabled"] = !u.Disabled
		}
		return http.StatusOK, user
	case relation == "transitiveMemberOf" && (len(query) == 0 || len(query) == 1 && query.Has("$skiptoken")):
		n, _ := strconv.Atoi(query.Get("$skiptoken")) // the first page has none
		pages := f.pages(u)
		page := Claims{"value": pages[n]}
		if n+1 < len(pages) {
			page["@odata.nextLink"] = "https://" + r.Host + r.URL.Path + "?$skiptoken=" + strconv.Itoa(n+1)
		}
		return http.StatusOK, page
	}
	return http.StatusBadRequest, Claims{"error": Claims{"code": "Request_UnsupportedQuery"}}
}

// pages lists what holds a user: first what is no group, then an empty page, then groups by the hundred.
func (f *Fake) pages(u *User) [][]Claims {
	item := func(kind, id string) Claims { return Claims{"@odata.type": "#microsoft.graph." + kind, "id": id} }
	var groups []Claims
	for _, g := range u.Groups {
		for ; g != ""; g = f.Parents[g] {
			groups = append(groups, item("group", g))
		}
	}
	return slices.AppendSeq([][]Claims{{item("directoryRole", uuid.NewString()), item("administrativeUnit", uuid.NewString())}, {}}, slices.Chunk(groups, 100))
}
