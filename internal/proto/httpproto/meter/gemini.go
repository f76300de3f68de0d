package meter

import (
	"net/url"
	"strings"

	"github.com/tidwall/gjson"
)

func inspectGenerate(r *Request, root object) {
	r.Stream = strings.HasSuffix(r.Path, ":streamGenerateContent")
	root.objects("contents", r.geminiContent)
	root.objects("system_instruction", r.geminiContent)
	r.referenced = r.referenced || root.first("cached_content") != ""
	r.tier(root.get("service_tier").String())
	root.objects("tools", func(tool object) {
		r.input += toolTokens
		for _, f := range tool.fields {
			if f.folded != "functiondeclarations" && f.folded != "computeruse" && f.value.Type != gjson.Null {
				r.unbounded("the provider-side tool " + f.name)
			}
		}
	})
	config := settable(root, "generation_config")
	r.capField = root.spelling("generation_config") + "." + config.spelling("max_output_tokens")
	r.capAt(config.count("max_output_tokens", 1))
	r.textOnly(config, "response_modalities")
	candidates, _ := config.count("candidate_count", 1)
	// Gemini's output cap may not cover thinking, so the thinking budget is counted on top of it.
	thinking, _ := config.in("thinking_config").count("thinking_budget", -1)
	r.choices, r.extraOutput = max(candidates, 1), max(thinking, 0)
}

func (r *Request) geminiContent(content object) {
	content.objects("parts", func(part object) {
		switch inline := part.in("inline_data"); {
		case strings.HasPrefix(inline.get("mime_type").Str, "image/"):
			r.image(inline.get("data").Str)
		case inline.fields != nil || part.first("file_data") != "" || part.in("function_response").first("parts") != "":
			r.referenced = true
		}
	})
}

func inspectGeminiEmbed(r *Request, root object) {
	r.capped, r.batched = true, true
	root.objects("content", r.geminiContent)
	root.objects("requests", func(one object) { one.objects("content", r.geminiContent) })
	if r.referenced {
		r.unbounded("input other than text and images")
	}
}

func geminiUsage(u *Usage, reported gjson.Result) {
	u.Input, u.Cached = count(reported, "promptTokenCount")+count(reported, "toolUsePromptTokenCount"), count(reported, "cachedContentTokenCount")
	u.Reasoning = count(reported, "thoughtsTokenCount")
	u.Output = max(count(reported, "candidatesTokenCount")+u.Reasoning, count(reported, "totalTokenCount")-u.Input)
}

// trimsAnswer reports whether a call uses one of Google's ways to get an answer that the meter could not read whole.
func trimsAnswer(c Call) bool {
	for pair := range strings.FieldsFuncSeq(c.Query, func(r rune) bool { return r == '&' || r == ';' }) {
		// A pair that does not decode becomes empty, and is refused below.
		pair, _ = url.QueryUnescape(pair)
		name, value, _ := strings.Cut(strings.TrimPrefix(strings.ToLower(pair), "$"), "=")
		if pair == "" || name == "fields" || name == "callback" || name == "alt" && value != "json" && value != "sse" {
			return true
		}
	}
	return c.FieldMask
}
