package main

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strings"
)

// The question has no output cap and does not ask for usage, so under a budget the broker must add both.
var (
	budgeted     = object{"capabilities": []string{"openai/chat"}, "limits": object{"maxBudgetCents": 1_000_000}}
	chatQuestion = `{"model":"gpt-4o-mini","stream":true,"messages":[{"role":"user","content":"` + prose(220) + `"}]}`
	chatEvents   = append(slices.Repeat([]string{chatEvent(`[{"index":0,"delta":{"content":" word"},"finish_reason":null}],"usage":null`)}, 19),
		chatEvent(`[{"index":0,"delta":{},"finish_reason":"stop"}],"usage":null`))
	chatUsage = chatEvent(`[],"usage":{"prompt_tokens":60,"completion_tokens":19,"total_tokens":79}`)
)

// The same call without a stream.
var (
	plainQuestion = strings.Replace(chatQuestion, `"stream":true,`, "", 1)
	plainAnswer   = `{"model":"gpt-4o-mini-2024-07-18","choices":[{"index":0,"message":{"role":"assistant","content":"` + prose(800) +
		`"},"finish_reason":"stop"}],"usage":{"prompt_tokens":60,"completion_tokens":19,"total_tokens":79}}`
)

const chatEnd = "data: [DONE]\n\n"

func chatEvent(rest string) string {
	return `data: {"id":"chatcmpl-0123456789","object":"chat.completion.chunk","created":1,"model":"gpt-4o-mini-2024-07-18","choices":` + rest + "}\n\n"
}

// serveChat sends each event of a stream in a write of its own.
func serveChat(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	if !bytes.Contains(body, []byte(`"stream":true`)) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, plainAnswer)
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	for _, event := range chatEvents {
		_, _ = io.WriteString(w, event)
		_ = http.NewResponseController(w).Flush()
	}
	if bytes.Contains(body, []byte(`"include_usage":true`)) {
		_, _ = io.WriteString(w, chatUsage)
	}
	_, _ = io.WriteString(w, chatEnd)
}
