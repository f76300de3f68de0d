package mcp

import (
	"bytes"
	"context"
	"io"
	"mime"
	"net/http"
	"slices"
	"unicode/utf8"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// maxAnswerBytes bounds a body, which is held in memory and ends up in a model's context.
const maxAnswerBytes = 256 << 10

// head is all of an answer but its body.
type head struct {
	Status    int         `json:"status"`
	Headers   http.Header `json:"headers"`
	RequestID string      `json:"requestId"`
	Truncated bool        `json:"truncated,omitempty"`
}

func (v *visit) call(ctx context.Context, envelope []byte) (*sdk.CallToolResult, error) {
	answer, err := v.SendEnvelope(ctx, v.principal, "mcp", v.requestID, envelope)
	if err != nil {
		return nil, err
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(io.LimitReader(answer.Body, maxAnswerBytes+1))
	if err != nil {
		return nil, fault.New(fault.UpstreamUnreachable, "the answer was cut short").Try("the call may have taken effect; the owner can run `keyvalet why %s`", v.requestID)
	}
	h := head{Status: answer.Status, Headers: answer.Header, RequestID: v.requestID, Truncated: len(body) > maxAnswerBytes}
	result, err := jsonResult(h, h.Status >= http.StatusBadRequest)
	if len(body) > 0 {
		result.Content = append(result.Content, h.content(body))
	}
	return result, err
}

// content wraps a body so that every byte of it survives JSON.
func (h head) content(body []byte) sdk.Content {
	text := body
	if h.Truncated {
		end := maxAnswerBytes
		for end > maxAnswerBytes-utf8.UTFMax && !utf8.RuneStart(body[end]) {
			end--
		}
		text, body = body[:end], body[:maxAnswerBytes]
	}
	if utf8.Valid(text) && bytes.IndexByte(text, 0) < 0 {
		return &sdk.TextContent{Text: string(text)}
	}
	kind, _, _ := mime.ParseMediaType(h.Headers.Get("Content-Type")) // it may stay unknown
	if !h.Truncated && slices.Contains([]string{"image/png", "image/jpeg", "image/gif", "image/webp"}, kind) {
		return &sdk.ImageContent{Data: body, MIMEType: kind}
	}
	return &sdk.EmbeddedResource{Resource: &sdk.ResourceContents{URI: "keyvalet://answers/" + h.RequestID, MIMEType: kind, Blob: body}}
}
