package httpproto

import (
	"bytes"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/meter"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/scrub"
)

// limitsModels leaves out built-in providers that have no models, where a field of that name means something else.
func (f *flight) limitsModels(g *grant.Grant) bool {
	return len(g.Limits.Models) > 0 && (f.costs.models || catalog.BuiltIn(f.credential.Provider) == nil)
}

// inspectableBody reads the body whole, and undoes its compression so that the upstream gets what was inspected.
func (f *flight) inspectableBody() (contentType string, body []byte, err error) {
	h := f.call.Header
	if len(h["Content-Type"]) > 1 {
		return "", nil, fault.Policy("the call has two Content-Type headers, and servers differ on which counts").Try("send one")
	}
	if f.whole != nil {
		f.call.Body = bytes.NewReader(f.whole)
	}
	if codings := h["Content-Encoding"]; codings != nil && f.call.Body != nil {
		if f.call.Body, _, err = scrub.Decode(f.call.Body, codings); err != nil {
			return "", nil, fault.Invalid("the body is compressed in a way that cannot be checked").Try("use gzip, deflate, br or zstd, or none")
		}
		f.whole, f.call.Length = nil, -1
		h.Del("Content-Encoding")
	}
	err = f.readWhole("for its model and cost to be checked")
	return h.Get("Content-Type"), f.whole, err
}

func (f *flight) checkModels(g *grant.Grant, call meter.Call, mustName bool) error {
	models, err := meter.Models(call)
	if err != nil {
		return err
	}
	allowed := fault.Clip(strings.Join(g.Limits.Models, ", "), 300)
	for _, model := range models {
		if !g.Limits.AllowsModel(model) {
			return fault.Policy("the grant does not allow the model %q, only %s", fault.Clip(model, 80), allowed).
				Try("use one of those, or its owner widens the list: keyvalet grant update %s --model MODEL…", g.ID)
		}
	}
	if mustName && !meter.NamesModel(call, f.costs.modelIn) {
		return fault.Policy("the grant allows only the models %s, and the call names none where the provider reads it", allowed).
			Try("name the model in the request; a call whose model cannot be seen, such as a batch, needs a grant without --model")
	}
	return nil
}
