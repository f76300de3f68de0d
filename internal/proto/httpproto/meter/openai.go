package meter

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/money"
)

var (
	// OpenAI's reasoning models refuse max_tokens. Other providers all take it, and only some take its successor.
	wantsNewCap = []string{"openai", "azure"}
	knowsNewCap = []string{"openai", "azure", "groq", "xai", "openrouter", "gemini", "cerebras", "fireworks"}
	// These report a stream's usage unasked, and Mistral refuses the question.
	alwaysReports = []string{"mistral", "openrouter"}
)

// inspectShared reads what all of OpenAI's formats, and the providers that copy them, have in common.
func inspectShared(r *Request, root object) {
	r.Stream, r.writesCache = root.flag("stream"), true // caching is on unasked
	r.tier(root.get("service_tier").String())
	r.cacheControl(root)
	if field := root.first("web_search_options", "search_parameters", "plugins", "preset", "data_sources", "compound_custom", "deferred"); field != "" {
		r.unbounded(field)
	}
	for _, f := range root.in("extra_body").in("google").fields { // Gemini's own fields
		if f.name == "cached_content" {
			r.referenced = true
		} else if f.name != "thinking_config" {
			r.unbounded("extra_body")
		}
	}
	if slices.ContainsFunc(r.Models, func(m string) bool { return strings.Contains(m, ":online") }) {
		r.unbounded("web search")
	}
	if slices.ContainsFunc(r.Models, func(m string) bool { return strings.HasPrefix(strings.TrimPrefix(m, "groq/"), "compound") }) {
		r.unbounded("a compound model's own tools")
	}
}

func inspectChat(r *Request, root object) {
	inspectShared(r, root)
	r.parts(root, "messages", 0)
	r.tools(root)
	r.textOnly(root, "modalities")
	n, _ := root.count("n", 1)
	best, _ := root.count("best_of", 1)
	r.choices, r.extraOutput = max(n, best, 1), int64(len(root.get("prediction").Raw))

	old, hasOld := root.count("max_tokens", 1)
	r.capAt(old, hasOld)
	r.capAt(root.count("max_completion_tokens", 1))
	if r.capField = "max_tokens"; slices.Contains(wantsNewCap, r.Provider) {
		r.capField = "max_completion_tokens"
	}
	if r.capped && !hasOld && !slices.Contains(knowsNewCap, r.Provider) {
		r.alsoCap = "max_tokens"
	}
	r.HidesUsage = r.Stream && !slices.Contains(alwaysReports, r.Provider) && !settable(root, "stream_options").flag("include_usage")
}

func inspectResponses(r *Request, root object) {
	inspectShared(r, root)
	r.parts(root, "input", 0)
	r.parts(root, "instructions", 0)
	r.tools(root, responsesTools...)
	r.referenced = r.referenced || root.first("previous_response_id", "conversation", "prompt") != ""
	if r.Deferred = root.flag("background"); r.Deferred {
		r.unbounded("background work")
	}
	// A stored prompt may bring tools of its own.
	if field := root.first("prompt", "context_management"); field != "" {
		r.unbounded(field)
	}
	if mode := root.in("reasoning").get("mode").String(); mode != "" && mode != "standard" {
		r.unbounded("reasoning.mode")
	}
	if !strings.Contains(strings.ToLower(r.Path), "compact") && !strings.Contains(r.Path, "%") { // compaction takes no cap
		r.capField = "max_output_tokens"
		r.capAt(root.count(r.capField, 1))
	}
}

func inspectEmbeddings(r *Request, root object) {
	r.capped, r.batched = true, true
	root.objects("input", func(object) { r.unbounded("input other than text") })
}

// count reads a reported number. An upstream's word is bounded too.
func count(reported gjson.Result, paths ...string) (n int64) {
	for _, path := range paths {
		n = cmp.Or(n, int64(min(max(reported.Get(path).Float(), 0), maxCount)))
	}
	return n
}

// openAIUsage reads chat, responses and embeddings alike. Some providers count reasoning only in the total.
func openAIUsage(u *Usage, reported gjson.Result) {
	total := count(reported, "total_tokens")
	u.Input, u.Output = count(reported, "prompt_tokens", "input_tokens"), count(reported, "completion_tokens", "output_tokens")
	if u.Input+u.Output == 0 {
		u.Input = total
	}
	u.Output = max(u.Output, total-u.Input)
	u.Cached = count(reported, "prompt_tokens_details.cached_tokens", "input_tokens_details.cached_tokens", "prompt_cache_hit_tokens")
	u.CacheWrite = count(reported, "prompt_tokens_details.cache_write_tokens", "input_tokens_details.cache_write_tokens")
	u.Reasoning = count(reported, "completion_tokens_details.reasoning_tokens", "output_tokens_details.reasoning_tokens")
	// OpenRouter and xAI say what they billed. With a key of the user's own, OpenRouter's figure is only its fee.
	if dollars := reported.Get("cost"); dollars.Type == gjson.Number && !reported.Get("is_byok").Bool() {
		u.billed, _ = money.Parse(dollars.Raw, money.Dollar) // one that cannot be read is left to the table
	} else if ticks := reported.Get("cost_in_usd_ticks"); ticks.Exists() {
		u.billed = money.Amount(1).Scale(ticks.Int(), 10)
	}
}

// responsesTools are the built-in kinds that the caller runs.
var responsesTools = []string{"local_shell", "apply_patch", "computer", "namespace"}
