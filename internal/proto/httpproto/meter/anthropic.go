package meter

import (
	"cmp"
	"strings"

	"github.com/tidwall/gjson"
)

// regionalPercent is the price of inference that is kept to one region, in percent of the usual price.
const regionalPercent = 110

func inspectMessages(r *Request, root object) {
	r.Stream, r.capField = root.flag("stream"), "max_tokens"
	r.capAt(root.count(r.capField, 0))
	r.cacheControl(root)
	r.parts(root, "system", 0)
	r.parts(root, "messages", 0)
	r.tools(root, "bash_", "text_editor_", "computer_", "memory_")
	root.objects("tools", r.cacheControl)
	if field := root.first("mcp_servers", "container", "plugins"); field != "" {
		r.unbounded(field)
	}
	root.in("context_management").objects("edits", func(edit object) {
		if !strings.HasPrefix(edit.get("type").Str, "clear_") {
			r.unbounded("compaction")
		}
	})
	// Each fallback is another attempt, with its own model, output cap and speed.
	// The worst case prices every attempt with the dearest model, the largest cap and the dearest speed.
	speed := root.get("speed").String()
	root.each("fallbacks", func(entry gjson.Result) {
		fallback := root.d.object(entry)
		if fallback.get("model").Str == "" || !r.capped {
			r.unbounded("fallbacks that the provider chooses")
			return
		}
		r.Models, r.everyModel = append(r.Models, fallback.get("model").Str), true
		r.capAt(fallback.count("max_tokens", 0))
		if s := fallback.get("speed").String(); s != "" && s != "standard" {
			speed = s
		}
	})
	r.tier(speed)
	if geo := root.get("inference_geo").String(); geo != "" && geo != "global" {
		r.percent = r.percent * regionalPercent / 100
	}
}

// anthropicUsage updates only the counts that are present, because a later event of a stream restates some counts and leaves out others.
// Anthropic reports fresh, cached and cache-write input apart, so the whole input is their sum.
func anthropicUsage(u *Usage, reported gjson.Result) {
	fresh := u.Input - u.Cached - u.CacheWrite
	for path, field := range map[string]*int64{
		"input_tokens": &fresh, "cache_read_input_tokens": &u.Cached, "cache_creation_input_tokens": &u.CacheWrite,
		"cache_creation.ephemeral_1h_input_tokens": &u.longCacheWrite, "output_tokens": &u.Output,
		"output_tokens_details.thinking_tokens": &u.Reasoning, "server_tool_use.web_search_requests": &u.searches,
	} {
		if reported.Get(path).Type == gjson.Number {
			*field = count(reported, path)
		}
	}
	u.Input = fresh + u.Cached + u.CacheWrite
	u.tier = cmp.Or(reported.Get("speed").Str, u.tier)
	u.regional = u.regional || reported.Get("inference_geo").Str == "us"
	// The top-level counts leave out compaction, advisors and failed attempts, so the sum of the iterations replaces them.
	if steps := reported.Get("iterations"); steps.Get("0").Exists() {
		var sum Usage
		for _, step := range steps.Array() {
			read, written := count(step, "cache_read_input_tokens"), count(step, "cache_creation_input_tokens")
			input := count(step, "input_tokens") + read + written
			sum.Input, u.longestInput = sum.Input+input, max(u.longestInput, input)
			sum.Cached, sum.CacheWrite, sum.Output = sum.Cached+read, sum.CacheWrite+written, sum.Output+count(step, "output_tokens")
		}
		sum.Reasoning = u.Reasoning
		u.Tokens, u.attempts = sum.Tokens, len(steps.Array())
	}
}

// outsideMessageStart reports whether the usage is that of a whole answer or of a message_delta event.
// The usage in message_start is nested one level deeper, and is never the last.
func outsideMessageStart(m *Meter) bool { return m.scanner.usageDepth == 1 }
