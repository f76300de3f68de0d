package chat

import "github.com/tidwall/gjson"

// geminiFinishes translates Gemini's reasons to finish into OpenAI's. A reason that is a failure, such as MALFORMED_FUNCTION_CALL, has no translation.
var geminiFinishes = map[string]string{
	"STOP": "stop", "MAX_TOKENS": "length", "SAFETY": "content_filter", "RECITATION": "content_filter", "LANGUAGE": "content_filter",
	"BLOCKLIST": "content_filter", "PROHIBITED_CONTENT": "content_filter", "SPII": "content_filter", "IMAGE_SAFETY": "content_filter",
}

// readGemini takes a whole answer or one event of a stream, which have the same form.
func readGemini(r *reply, event gjson.Result) error {
	if event.Get("error").Exists() {
		return reported(event)
	}
	if usage := event.Get("usageMetadata"); usage.Exists() {
		count := func(kind string) int64 { return usage.Get(kind + "TokenCount").Int() }
		r.used(count("prompt")+count("toolUsePrompt"), count("cachedContent"), count("candidates")+count("thoughts"), count("thoughts"))
	}
	if event.Get("promptFeedback.blockReason").Exists() {
		r.finish(r.choice(0), "content_filter")
	}
	for _, candidate := range event.Get("candidates").Array() {
		c := r.choice(candidate.Get("index").Int())
		for _, p := range candidate.Get("content.parts").Array() {
			switch called := p.Get("functionCall"); {
			case called.Exists():
				r.endCall(c, r.beginCall(c, 0, called.Get("id").Str, called.Get("name").Str, p.Get("thoughtSignature").Str), called.Get("args").Raw)
			case p.Get("inlineData").Exists():
				return broken("the model answered with media, which a chat completion cannot carry").Try("use a model that writes text")
			case !p.Get("thought").Bool():
				r.say(c, p.Get("text").Str)
			}
		}
		if reason := candidate.Get("finishReason").Str; geminiFinishes[reason] != "" {
			r.finish(c, geminiFinishes[reason])
		} else if reason != "" && reason != "FINISH_REASON_UNSPECIFIED" {
			return broken("the model stopped with " + reason)
		}
	}
	return nil
}
