package meter

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/base/money"
)

var (
	// The old name of the output cap is max_tokens, and the new one is max_completion_tokens. OpenAI's reasoning models
	// refuse the old name. All other providers take it, and only some of them know the new one.
	wantsNewCap = []string{"openai", "azure"}
	knowsNewCap = []string{"openai", "azure", "groq", "xai", "openrouter", "gemini", "cerebras", "fireworks"}
	// These providers report a stream's usage without being asked, and Mistral refuses a request that asks for it.
	alwaysReports = []string{"mistral", "openrouter"}
)

// inspectShared reads what all of OpenAI's formats, and the providers that copy them, have in common.
func inspectShared(r *Request, root object) {
	// These providers may write to their cache without being asked.
	r.Stream, r.writesCache = root.flag("stream"), true
	r.tier(root.get("service_tier").String())
	r.cacheControl(root)
	if field := root.first("web_search_options", "search_parameters", "plugins", "preset", "data_sources", "compound_custom", "deferred"); field != "" {
		r.unbounded(field)
	}
	// Gemini takes its own fields under extra_body.google.
	for _, f := range root.in("extra_body").in("google").fields {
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
	r.capField = "max_tokens"
	if slices.Contains(wantsNewCap, r.Provider) {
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
	// A request for compaction takes no output cap, so none can be added to it.
	if !strings.Contains(strings.ToLower(r.Path), "compact") && !strings.Contains(r.Path, "%") {
		r.capField = "max_output_tokens"
		r.capAt(root.count(r.capField, 1))
	}
}

func inspectEmbeddings(r *Request, root object) {
	r.capped, r.batched = true, true
	root.objects("input", func(object) { r.unbounded("input other than text") })
}

// count reads the first of the reported numbers that is not zero. It is bounded, so that an upstream cannot make a cost overflow.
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
	// OpenRouter and xAI report what they billed. If the user brought their own provider key to OpenRouter, its figure is only its own fee, and is not used.
	if dollars := reported.Get("cost"); dollars.Type == gjson.Number && !reported.Get("is_byok").Bool() {
		// If the figure cannot be read, the call is priced from the table.
		u.billed, _ = money.Parse(dollars.Raw, money.Dollar)
	} else if ticks := reported.Get("cost_in_usd_ticks"); ticks.Exists() {
		u.billed = money.Amount(1).Scale(ticks.Int(), 10)
	}
}

// responsesTools are the built-in kinds of tool that the caller runs, and that so cost nothing more at the provider.
var responsesTools = []string{"local_shell", "apply_patch", "computer", "namespace"}
