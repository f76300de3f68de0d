package proxy

import (
	"encoding/json"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Limits on an envelope. The first is above what the large AI providers take in one request.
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

func (d Doors) envelope(w http.ResponseWriter, r *http.Request) {
	pass, err := d.authenticate(r.Context(), wire.Bearer(r), wire.ProofOf(r))
	if err != nil {
		wire.Error(w, err)
		return
	}
	call := &httpproto.Call{Door: "envelope"}
	r.Body = d.Broker.Holding(pass, r.Body)
	defer r.Body.Close()
	data, err := wire.ReadBody(r, MaxEnvelopeBytes, "send large data through /v/CREDENTIAL/…, which streams and has no limit")
	if call.Malformed = err; err == nil {
		call.Malformed = openEnvelope(data, call)
	}
	if answer := d.do(w, r, pass, call); answer != nil {
		if call.Method == http.MethodHead { // the length is that of a body which does not follow
			answer.Header.Del("Content-Length")
		}
		relay(w, answer)
	}
}

// decodeWithoutURL reads a caller's JSON, in which naming the upstream is a breach of policy and not a mere mistake.
func decodeWithoutURL(data []byte, v any, lists ...string) error {
	if err := wire.CheckJSON(data); err != nil {
		return err
	}
	for _, list := range lists { // before decoding, which would multiply their size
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
func isJSONDocument(text string) bool {
	text = strings.TrimSpace(text)
	return (strings.HasPrefix(text, "{") || strings.HasPrefix(text, "[")) && json.Valid([]byte(text))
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
		call.Body, call.Length = strings.NewReader(*r.Body), int64(len(*r.Body))
		if call.Header["Content-Type"] == nil && isJSONDocument(*r.Body) {
			call.Header.Set("Content-Type", "application/json")
		}
	}
	if r.Multipart != nil || r.MultipartFiles != nil {
		forms++
		call.Upload = &httpproto.Upload{Fields: r.Multipart, Files: r.MultipartFiles}
	}
	if r.BodyFilePath != nil {
		forms++
		if call.Upload = (&httpproto.Upload{Path: *r.BodyFilePath}); *r.BodyFilePath == "" {
			return fault.Invalid("request.bodyFilePath is empty").Try("give the file's path, or leave the field out")
		}
	}
	if forms > 1 {
		return fault.Policy("the envelope has more than one body").Try("use only one of body, multipart (with multipartFiles) and bodyFilePath")
	}
	return nil
}
