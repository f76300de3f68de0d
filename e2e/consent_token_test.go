package e2e

import (
	"bufio"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/store/storetest"
)

const badJWT = "Invalid or expired JWT"

// wantRefused checks that inspection and the proxy give the same reason.
func (b *broker) wantRefused(token, reason string) {
	b.t.Helper()
	inspected := b.do("GET", "/tokens/"+token+"/inspect", "", nil).wantStatus(200)
	equal(b.t, "inspection", inspected.get("[valid,reason]").Raw, `[false,"`+reason+`"]`)
	b.appChat(token).wantText(401, reason)
}

// publishedClaims verifies a token as a stranger would.
func (b *broker) publishedClaims(token string) gjson.Result {
	b.t.Helper()
	var keys jose.JSONWebKeySet
	published := b.do("GET", "/.well-known/jwks.json", "", nil).wantStatus(200).body
	lacks(b.t, published, `"d"`)
	equal(b.t, "reading the keys", json.Unmarshal([]byte(published), &keys), nil)
	return gjson.ParseBytes(must(must(jose.ParseSignedCompact(token, []jose.SignatureAlgorithm{jose.ES256})).Verify(keys)))
}

func TestConsentTokensEndAloneOrWithTheirGrant(t *testing.T) {
	b := startForApps(t)
	a := b.appAsks(nil).approved()
	first, second := a.newToken(), a.newToken()
	unsigned := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)) + "." + strings.Split(first, ".")[1] + "."
	for _, bad := range []string{"nonsense", unsigned, resigned(first, second), b.token("openai/chat")} {
		b.wantRefused(bad, badJWT)
	}
	b.appChat("").wantText(401, "Missing or malformed Authorization header")
	b.up.sawNothing(t)
	b.appChat(first).wantStatus(200)
	b.operate("POST", "/api/grants/"+a.id+"/revoke", object{"tokenId": b.publishedClaims(first).Get("jti").Str}).wantStatus(200)
	b.wantRefused(first, "Token has been revoked")
	b.appChat(second).wantStatus(200)
	a.decide("revoke", nil).wantStatus(200)
	b.wantRefused(second, "Token has been revoked")

	brief := b.appAsks(nil)
	brief.decide("approve", object{"expiresInSeconds": 3}).wantStatus(200)
	token := brief.newToken()
	eventually(t, "the grant has expired", func() bool { return brief.polled().get("status").Str == "expired" })
	b.wantRefused(token, badJWT)
	brief.issue().wantText(400, "Grant has expired")
}

func TestConsentTokensVerifyFromPublishedKeysAcrossRotationAndRestart(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t))
	b.env = append(b.env, "TOKEN_TTL_SECONDS=300")
	a := b.start().sellModels(paidModel{}).appAsks(nil).approved()
	old := a.newToken()
	claims := b.publishedClaims(old)
	equal(t, "claims", claims.Get("sub").Str+claims.Get("grantId").Str+claims.Get("iss").Str, a.id+a.id+b.url)
	equal(t, "lifetime", claims.Get("exp").Int()-claims.Get("iat").Int(), 300)
	b.cli("key", "rotate", "--signing")
	fresh := a.newToken()
	b.kill()
	b.start()
	equal(t, "keys", b.do("GET", "/.well-known/jwks.json", "", nil).get("keys.#").Int(), 2)
	for _, token := range []string{old, fresh} {
		b.publishedClaims(token)
		b.appChat(token).wantStatus(200)
	}
	b.cli("key", "rotate", "--signing", "--revoke")
	b.wantRefused(old, badJWT)
	b.wantRefused(fresh, badJWT)
	b.appChat(a.newToken()).wantStatus(200)
}

// dpopProver makes proofs with the npm package dpop. A key's name begins with its algorithm.
func dpopProver(b *broker) func(key, method, path, token string) string {
	if _, err := os.Stat("testdata/dpop/node_modules/dpop"); err != nil {
		storetest.Missing(b.t, "the DPoP library (npm install --prefix e2e/testdata/dpop --no-package-lock)")
	}
	node := exec.Command("node", "testdata/dpop/prover.mjs")
	node.Stderr = b.t.Output()
	in, out := must(node.StdinPipe()), bufio.NewReader(must(node.StdoutPipe()))
	equal(b.t, "starting node", node.Start(), nil)
	b.t.Cleanup(func() { _, _ = in.Close(), node.Wait() })
	return func(key, method, path, token string) string {
		_ = json.NewEncoder(in).Encode([]string{key, method, b.url + path, token})
		proof, err := out.ReadString('\n')
		if err != nil {
			b.t.Fatalf("read a proof: %v", err)
		}
		return strings.TrimSpace(proof)
	}
}

// resigned returns one JWT with another's signature.
func resigned(jwt, other string) string {
	return jwt[:strings.LastIndex(jwt, ".")] + other[strings.LastIndex(other, "."):]
}

func TestConsentBoundByDPoPNeedsAFreshProofOfItsKey(t *testing.T) {
	b := startForApps(t)
	prove := dpopProver(b)
	const chat, other = "/proxy/chat", "ES256 other"
	var token, used string
	send := func(proof string) answer { return b.appChat("", "Authorization", "DPoP "+token, "DPoP", proof) }
	for _, key := range []string{"ES256", "PS256", "RS256", "Ed25519"} {
		a := b.appAsks(nil, "DPoP", prove(key, "POST", "/grant-requests", "")).approved()
		a.issue().wantStatus(401)
		a.issue("DPoP", prove(other, "POST", "/tokens", "")).wantStatus(401)
		token = a.newToken("DPoP", prove(key, "POST", "/tokens", ""))
		equal(t, "the length of cnf.jkt", len(b.publishedClaims(token).Get("cnf.jkt").Str), 43)
		before := len(b.up.seen())
		for _, bad := range []string{
			"nonsense", resigned(prove(key, "POST", chat, token), prove(key, "POST", chat, token)), prove(other, "POST", chat, token), prove(key, "GET", chat, token), prove(key, "POST", "/tokens", token),
			prove(key, "POST", chat, ""), prove(key, "POST", chat, token+"x"),
		} {
			contains(t, send(bad).wantStatus(401).Header.Get("WWW-Authenticate"), "DPoP")
		}
		b.appChat(token).wantStatus(401)
		b.appChat(token, "DPoP", prove(key, "POST", chat, token)).wantStatus(401)
		b.appChat("", "Authorization", "DPoP "+token).wantStatus(401)
		const native = "/v/openai/v1/chat/completions"
		b.do("POST", native, token, appHello).wantStatus(401)
		b.envelope(token, "openai/chat", object{"method": "POST", "path": "/v1/chat/completions", "body": appHello}).wantStatus(401)
		equal(t, "requests that reached the upstream", len(b.up.seen()), before)

		b.do("POST", native+"?a=b", "", appHello, "Authorization", "DPoP "+token, "DPoP", prove(key, "POST", native, token)).wantStatus(200)
		equal(t, "the proof upstream", b.up.last(t).Header.Get("DPoP"), "")
		used = prove(key, "POST", chat, token)
		send(used).wantStatus(200)
		contains(t, send(used).wantStatus(401).body, "used before")
	}
	b.kill()
	b.start()
	contains(t, send(used).wantStatus(401).body, "used before")
	send(prove("Ed25519", "POST", chat, token)).wantStatus(200)
}

func TestConsentBoundToACertificateNeedsThatCertificate(t *testing.T) {
	t.Parallel()
	b := newBroker(t, newUpstream(t), "--tls-cert", "cert.pem", "--tls-key", "key.pem", "--tls-client-ca", "ca.pem")
	server := ca.issue("localhost")
	b.write("cert.pem", certPEM(server))
	b.write("key.pem", keyPEM(server))
	b.start().sellModels(paidModel{})
	holding := func(name string) *broker {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.pool(), Certificates: []tls.Certificate{ca.issue(name)}}}
		t.Cleanup(transport.CloseIdleConnections)
		client := *b
		client.client = &http.Client{Transport: transport}
		return &client
	}
	a := holding("app.test").appAsks(nil).approved()
	token := a.newToken()
	equal(t, "the length of cnf.x5t#S256", len(b.publishedClaims(token).Get("cnf").Map()["x5t#S256"].Str), 43)
	for _, stranger := range []*broker{b, holding("app.test")} {
		askingApp{broker: stranger, whole: a.whole}.issue().wantStatus(401)
		stranger.appChat(token).wantStatus(401)
		stranger.do("POST", "/v/openai/v1/chat/completions", token, appHello).wantStatus(401)
	}
	b.up.sawNothing(t)
	a.appChat(token).wantStatus(200)
}
