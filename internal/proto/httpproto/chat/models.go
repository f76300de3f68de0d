package chat

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// modelList says where a provider lists its models.
type modelList struct {
	capability, target string
	// owner is given as the owner of a model whose entry names none.
	owner string
}

var modelLists = map[string]modelList{
	"openai":     {"openai/models", "/v1/models", "openai"},
	"xai":        {"xai/models", "/v1/models", "xai"},
	"openrouter": {"openrouter/models", "/api/v1/models", "openrouter"},
	"anthropic":  {"anthropic/models", "/v1/models?limit=1000", "anthropic"},
	"gemini":     {"gemini/models-read", "/v1beta/models?pageSize=1000", "google"},
	"copilot":    {"copilot/models", "/models", "github-copilot"},
	"chatgpt":    {owner: "openai-codex"},
}

// chatGPTModels is a fixed list, because ChatGPT has no route that lists its models.
const chatGPTModels = `{"data":[{"id":"gpt-5.4"},{"id":"gpt-5.4-mini"},{"id":"gpt-5.4-pro"},{"id":"gpt-5.4-codex"},{"id":"gpt-5.5"},{"id":"gpt-5.5-pro"}]}`

// Models prepares the listing of a provider's models.
func Models(provider string) *Exchange {
	list := modelLists[provider]
	if provider == "chatgpt" {
		return &Exchange{Convert: func(to io.Writer, _ io.Reader) error { return list.convert(to, strings.NewReader(chatGPTModels)) }}
	}
	r := &Request{Capability: list.capability, Target: list.target, Header: http.Header{"Accept": {"application/json"}}}
	if provider == "anthropic" {
		r.Header.Set("Anthropic-Version", anthropicVersion)
	}
	return &Exchange{Request: r, Method: http.MethodGet, Convert: list.convert}
}

func (l modelList) convert(to io.Writer, from io.Reader) error {
	return readWhole(from, func(answer gjson.Result) (bool, error) {
		all := answer.Get("data")
		if !all.Exists() {
			all = answer.Get("models")
		}
		if !all.IsArray() {
			return true, errUnreadable
		}
		models, seen, now := []object{}, map[string]bool{"": true}, time.Now().Unix()
		for _, m := range all.Array() {
			if id := cmp.Or(m.Get("id").Str, strings.TrimPrefix(m.Get("name").Str, "models/")); !seen[id] && chats(m) {
				seen[id] = true
				models = append(models, object{"id": id, "object": "model", "created": now, "owned_by": cmp.Or(m.Get("owned_by").Str, m.Get("vendor").Str, l.owner)})
			}
		}
		return true, json.NewEncoder(to).Encode(object{"object": "list", "data": models})
	})
}

// chats is false for a model whose entry, at Copilot or Gemini, lists only other uses.
func chats(model gjson.Result) bool {
	uses := append(model.Get("supported_endpoints").Array(), model.Get("supportedGenerationMethods").Array()...)
	return len(uses) == 0 || slices.ContainsFunc(uses, func(use gjson.Result) bool {
		return strings.HasSuffix(use.Str, "/chat/completions") || use.Str == "generateContent"
	})
}
