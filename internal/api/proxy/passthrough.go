package proxy

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

const (
	// PassthroughPrefix is followed by a credential's id and then the upstream's own path.
	PassthroughPrefix = "/v/"
	// AnyCredential stands in for the id when the Keyvalet-Capability header is enough to choose it.
	AnyCredential = "-"
)

var awsScope = regexp.MustCompile(`^AWS4-HMAC-SHA256 Credential=[^/]+/\d+/[^/]+/([^/]+)/`)

// Passthrough serves a request that was written for the upstream and has only its base URL changed.
func (d Doors) Passthrough(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodOptions && r.Header["Access-Control-Request-Method"] != nil {
		wire.Preflight(w, r)
		return
	}
	credential := strings.TrimPrefix(r.RequestURI, PassthroughPrefix)
	target := "/"
	if end := strings.IndexAny(credential, "/?"); end >= 0 {
		credential, target = credential[:end], "/"+strings.TrimPrefix(credential[end:], "/")
	}
	base := PassthroughPrefix + credential
	call := transparentCall(r, "passthrough", target)
	if call.Capability = r.Header.Get(wire.CapabilityHeader); credential != AnyCredential {
		call.Credential = credential
	}
	proof := wire.ProofOf(r) // before the token's header is taken away
	token := takeToken(call)
	if strings.HasPrefix(token, jwtStart) { // only an app's token is meant for a browser
		wire.AllowOrigins(w)
		call.Header.Del("Dpop")
		call.Header.Del("Origin")
	}
	pass, err := d.authenticate(r.Context(), token, proof)
	if err != nil {
		wire.Error(w, err)
		return
	}
	call.Credential = consent.CredentialFor(pass.Grant, call.Credential)
	answer := d.forward(w, r, pass, call)
	if answer == nil {
		return
	}
	// A redirect within the upstream must stay behind the same base URL.
	to := strings.TrimPrefix(answer.Header.Get("Location"), answer.Origin)
	if answer.Status/100 == 3 && strings.HasPrefix(to, "/") && !strings.HasPrefix(to, "//") {
		answer.Header.Set("Location", base+to)
	}
	relay(w, answer)
}

// transparentCall is the call for a request that was written for the upstream itself.
func transparentCall(r *http.Request, door, target string) *httpproto.Call {
	call := &httpproto.Call{Door: door, Transparent: true, Method: r.Method, Target: target, Header: r.Header, Length: r.ContentLength}
	if wantsSocket(r) { // the pipeline strips the handshake's headers, which accept still needs
		call.Socket, call.Protocols, call.Header = true, offeredProtocols(r.Header), r.Header.Clone()
	}
	if scope := awsScope.FindStringSubmatch(r.Header.Get("Authorization")); scope != nil {
		call.Service = scope[1]
	}
	return call
}

// forward runs a transparent call. It returns nil if there is nothing left to relay.
func (d Doors) forward(w http.ResponseWriter, r *http.Request, pass grant.Pass, call *httpproto.Call) *httpproto.Answer {
	if r.ContentLength != 0 {
		call.Body = r.Body
		// An upstream may answer while the body still arrives. HTTP/2 allows that anyway.
		_ = http.NewResponseController(w).EnableFullDuplex()
	}
	answer := d.do(w, r, pass, call)
	if answer != nil && answer.Socket != nil {
		upgrade(w, r, answer)
		return nil
	}
	return answer
}
