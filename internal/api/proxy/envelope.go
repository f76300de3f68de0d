package proxy

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Limits on an envelope. MaxEnvelopeBytes is above what the large AI providers take in one request.
const (
	MaxEnvelopeBytes = 64 << 20
	maxEntries       = 256
)

type envelope struct {
	Capability string `json:"capability"`
	Credential string `json:"credential"`
	Request    struct {
		Method         string               `json:"method"`
		Path           string               `json:"path"`
		Headers        headerList           `json:"headers"`
		Body           *string              `json:"body"`
		Multipart      map[string]string    `json:"multipart"`
		MultipartFiles []httpproto.FormFile `json:"multipartFiles"`
		BodyFilePath   *string              `json:"bodyFilePath"`
	} `json:"request"`
}

type headerList []struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

func (list headerList) header() http.Header {
	h := http.Header{}
	for _, field := range list {
		h.Add(field.Name, field.Value)
	}
	return h
}

// envelope is the door that takes a call described in JSON.
func (d Doors) envelope(w http.ResponseWriter, r *http.Request) {
	call := &httpproto.Call{RequestID: wire.RequestID(w), Door: "envelope"}
	principal, ok := d.callerOf(w, r, call, wire.Bearer(r), wire.ProofOf(r))
	if !ok {
		return
	}
	claim := d.Broker.Claim(principal)
	defer claim.Release()
	data, problem := ReadBody(r, claim, MaxEnvelopeBytes, "send large data through /v/CREDENTIAL/…, which streams and has no limit")
	if problem == nil {
		problem = openEnvelope(data, call)
	}
	answer, err := d.send(r.Context(), principal, call, cmp.Or(refuseNavigation(r), problem))
	if err != nil {
		wire.Error(w, err)
		return
	}
	if call.Method == http.MethodHead {
		// The caller sent a POST, and would wait for a body of this length that never follows.
		answer.Header.Del("Content-Length")
	}
	relay(w, answer)
}

// SendEnvelope makes the call in an envelope that came through a door in another package.
func (d Doors) SendEnvelope(ctx context.Context, principal gate.Principal, door, requestID string, envelope []byte) (*httpproto.Answer, error) {
	call := &httpproto.Call{Door: door, RequestID: requestID}
	problem := openEnvelope(envelope, call)
	return d.send(ctx, principal, call, problem)
}

// decodeWithoutURL reads a caller's JSON, and bounds the named lists in it. A field that names the upstream is refused as
// a breach of policy, where any other unknown field is a mere mistake.
func decodeWithoutURL(data []byte, v any, lists ...string) error {
	if err := wire.CheckJSON(data); err != nil {
		return err
	}
	// The lists are counted before they are decoded, because decoding multiplies their size in memory.
	for _, list := range lists {
		entries := 0
		gjson.GetBytes(data, list).ForEach(func(_, _ gjson.Result) bool {
			entries++
			return entries <= maxEntries
		})
		if entries > maxEntries {
			return fault.New(fault.TooLarge, "%s has more than %d entries", list, maxEntries).Try("send fewer")
		}
	}
	err := wire.DecodeChecked(data, v)
	if err != nil {
		for _, field := range []string{"request.url", "request.targetUrl", "url", "targetUrl"} {
			if gjson.GetBytes(data, field).Exists() {
				return fault.Policy("%s is not allowed: the capability decides the host", field).Try("give only the path, like /v1/models")
			}
		}
	}
	return err
}

// isJSONDocument reports whether text is an object or an array. Unlike gjson, encoding/json checks without recursion.
func isJSONDocument(text []byte) bool {
	text = bytes.TrimSpace(text)
	return len(text) > 0 && (text[0] == '{' || text[0] == '[') && json.Valid(text)
}

// openEnvelope fills in the call from an envelope.
func openEnvelope(data []byte, call *httpproto.Call) error {
	var e envelope
	if err := decodeWithoutURL(data, &e, "request.headers", "request.multipart", "request.multipartFiles"); err != nil {
		return err
	}
	r := &e.Request
	call.Capability, call.Credential, call.Method, call.Target = e.Capability, e.Credential, strings.ToUpper(r.Method), r.Path
	call.Header = r.Headers.header()
	if e.Capability == "" || r.Method == "" || r.Path == "" {
		return fault.Invalid("an envelope needs capability, request.method and request.path").
			Try(`for example {"capability": "openai/models", "request": {"method": "GET", "path": "/v1/models"}}`)
	}
	forms := 0
	if r.Body != nil {
		forms++
		body := httpproto.Bytes(*r.Body)
		call.Body = body
		if call.Header["Content-Type"] == nil && isJSONDocument(body) {
			call.Header.Set("Content-Type", "application/json")
		}
	}
	if r.Multipart != nil || r.MultipartFiles != nil {
		forms++
		call.Body = &httpproto.Upload{Fields: r.Multipart, Files: r.MultipartFiles}
	}
	if r.BodyFilePath != nil {
		forms++
		if *r.BodyFilePath == "" {
			return fault.Invalid("request.bodyFilePath is empty").Try("give the file's path, or leave the field out")
		}
		call.Body = &httpproto.Upload{Path: *r.BodyFilePath}
	}
	if forms > 1 {
		return fault.Policy("the envelope has more than one body").Try("use only one of body, multipart (with multipartFiles) and bodyFilePath")
	}
	return nil
}
