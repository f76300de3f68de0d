package chat

import (
	"cmp"

	"github.com/tidwall/gjson"
)

var anthropicFinishes = map[string]string{
	"max_tokens": "length", "model_context_window_exceeded": "length", "pause_turn": "length", "refusal": "content_filter",
}

// anthropicReader reads Anthropic's answer. It remembers the token counts, since a later event restates only some of them.
type anthropicReader struct{ input, cacheRead, cacheWrite, output, thinking int64 }

// read takes a whole message, or one event of a stream.
func (a *anthropicReader) read(r *reply, event gjson.Result) error {
	c, place := r.choice(0), event.Get("index").Int()
	switch event.Get("type").Str {
	case "error":
		return reported(event)
	case "message":
		for i, block := range event.Get("content").Array() {
			r.endCall(c, beginBlock(r, c, int64(i), block), block.Get("input").Raw)
		}
		a.note(r, event.Get("usage"), event.Get("stop_reason").Str)
	case "message_start":
		a.note(r, event.Get("message.usage"), "")
	case "content_block_start":
		beginBlock(r, c, place, event.Get("content_block"))
	case "content_block_delta":
		r.say(c, event.Get("delta.text").Str)
		r.addArguments(c, c.callAt(place), event.Get("delta.partial_json").Str)
	case "content_block_stop":
		r.endCall(c, c.callAt(place), "")
	case "message_delta":
		a.note(r, event.Get("usage"), event.Get("delta.stop_reason").Str)
	case "message_stop":
		r.ended = true
	}
	return nil
}

// beginBlock reads the start of a content block. It returns the tool call that the block begins, or nil for any other block.
func beginBlock(r *reply, c *choice, place int64, block gjson.Result) *call {
	if block.Get("type").Str == "tool_use" {
		return r.beginCall(c, place, block.Get("id").Str, block.Get("name").Str, "")
	}
	r.say(c, block.Get("text").Str)
	return nil
}

func (a *anthropicReader) note(r *reply, usage gjson.Result, stopReason string) {
	for path, count := range map[string]*int64{
		"input_tokens": &a.input, "cache_read_input_tokens": &a.cacheRead, "cache_creation_input_tokens": &a.cacheWrite,
		"output_tokens": &a.output, "output_tokens_details.thinking_tokens": &a.thinking,
	} {
		if n := usage.Get(path); n.Type == gjson.Number {
			*count = n.Int()
		}
	}
	r.used(a.input+a.cacheRead+a.cacheWrite, a.cacheRead, a.output, a.thinking)
	if stopReason != "" {
		r.finish(r.choice(0), cmp.Or(anthropicFinishes[stopReason], "stop"))
	}
}
