package proxy

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

const (
	// PassthroughPrefix is followed by a credential's id and then the upstream's own path.
	PassthroughPrefix = "/v/"
	// AnyCredential stands in for the id when the Keyvalet-Capability header is enough to choose it.
	AnyCredential = "-"
)

// Passthrough is the door for a request that was written for the upstream and has only its base URL changed.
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
	call := nativeCall(w, r, "passthrough", target)
	call.Capability = r.Header.Get(wire.CapabilityHeader)
	if credential != AnyCredential {
		call.Credential = credential
	}
	// The proof is read first, because taking the token removes the header that the proof refers to.
	proof := wire.ProofOf(r)
	token, problem := takeToken(call)
	if strings.HasPrefix(token, jwtStart) {
		// Only an app's token is meant to be used from a web page.
		wire.AllowOrigins(w)
		call.Header.Del("Dpop")
		call.Header.Del("Origin")
	}
	principal, ok := d.callerOf(w, r, call, token, proof)
	if !ok {
		return
	}
	call.Credential = consent.CredentialFor(principal.Grant, call.Credential)
	answer, err := d.send(r.Context(), principal, call, cmp.Or(refuseNavigation(r), problem))
	if err == nil {
		keepRedirectBehind(PassthroughPrefix+credential, answer)
	}
	answerNativeCall(w, r, answer, err)
}

// keepRedirectBehind rewrites a redirect within the upstream, so that a client which follows it comes back to the broker.
func keepRedirectBehind(base string, answer *httpproto.Answer) {
	to := strings.TrimPrefix(answer.Header.Get("Location"), answer.Origin)
	if answer.Status/100 == 3 && strings.HasPrefix(to, "/") && !strings.HasPrefix(to, "//") {
		answer.Header.Set("Location", base+to)
	}
}

// nativeCall returns the call for a request that was written for the upstream itself.
func nativeCall(w http.ResponseWriter, r *http.Request, door, target string) *httpproto.Call {
	call := httpproto.NativeCall(r, target)
	call.RequestID, call.Door = wire.RequestID(w), door
	if r.ContentLength != 0 {
		// An upstream may begin to answer while the body still arrives. This fails only for HTTP/2, which allows that anyway.
		_ = http.NewResponseController(w).EnableFullDuplex()
	}
	return call
}

// answerNativeCall gives the caller the refusal, the socket or the answer that its call led to.
func answerNativeCall(w http.ResponseWriter, r *http.Request, answer *httpproto.Answer, err error) {
	switch {
	case err != nil:
		wire.Error(w, err)
	case answer.Socket != nil:
		upgrade(w, r, answer)
	default:
		relay(w, answer)
	}
}
