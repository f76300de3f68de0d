package wire

import (
	"errors"
	"net/http"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/earn/consent"
)

// FieldErrors lists what is wrong with a request from an app, by top-level field.
type FieldErrors map[string][]string

func (FieldErrors) Error() string { return "Validation failed" }

// TextError writes an error as apps' clients expect it, with its text under "error". If status is 0, the status of the error's code is used.
func TextError(w http.ResponseWriter, status int, err error) {
	body := map[string]any{}
	if fields, ok := errors.AsType[FieldErrors](err); ok {
		body["details"] = map[string]any{"formErrors": []string{}, "fieldErrors": fields}
		err = fault.Invalid("%s", fields.Error()).Try("see details.fieldErrors")
	}
	f := announce(w, err)
	body["error"], body["hint"] = f.Message, f.Hint
	if status == 0 {
		status = Status(f.Code)
	}
	JSON(w, status, body)
}

// AllowOrigins lets any site's page read the answer. It is for routes that no cookie opens.
func AllowOrigins(w http.ResponseWriter) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Access-Control-Expose-Headers", "*")
}

// Preflight answers a browser's question before a request from another site.
func Preflight(w http.ResponseWriter, r *http.Request) {
	AllowOrigins(w)
	w.Header().Set("Access-Control-Allow-Methods", "GET, POST, DELETE")
	w.Header().Set("Access-Control-Allow-Headers", r.Header.Get("Access-Control-Request-Headers"))
	w.Header().Set("Access-Control-Max-Age", "600")
	w.WriteHeader(http.StatusNoContent)
}

// ProofOf returns what a request shows of its sender's keys. Its Host has been checked.
func ProofOf(r *http.Request) consent.Proof {
	path, _, _ := strings.Cut(r.RequestURI, "?")
	scheme, _, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	p := consent.Proof{DPoP: r.Header["Dpop"], Method: r.Method, URL: PeerOf(r.Context()).Scheme + "://" + r.Host + path, AsBearer: !strings.EqualFold(scheme, "DPoP")}
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		p.Certificate = r.TLS.PeerCertificates[0].Raw
	}
	return p
}
