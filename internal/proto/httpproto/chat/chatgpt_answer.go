package chat

import (
	"io"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"
)

// responseEnd reports whether an event is a response's last, and why that failed if it did.
func responseEnd(event gjson.Result) (last bool, _ error) {
	switch event.Get("type").Str {
	case "error":
		return true, reported(event)
	case "response.failed":
		return true, reported(event.Get("response"))
	case "response.completed", "response.incomplete":
		return true, nil
	}
	return false, nil
}

// readResponseEvent takes one event of the Responses API.
func readResponseEvent(r *reply, event gjson.Result) (err error) {
	if r.ended, err = responseEnd(event); err != nil {
		return err
	}
	c, place := r.choice(0), event.Get("output_index").Int()
	if usage := event.Get("response.usage"); usage.IsObject() {
		count := func(path string) int64 { return usage.Get(path).Int() }
		r.used(count("input_tokens"), count("input_tokens_details.cached_tokens"), count("output_tokens"), count("output_tokens_details.reasoning_tokens"))
	}
	switch kind := event.Get("type").Str; kind {
	case "response.output_text.delta":
		r.say(c, event.Get("delta").Str)
	case "response.refusal.delta":
		r.decline(c, event.Get("delta").Str)
	case "response.output_item.added", "response.output_item.done":
		item := event.Get("item")
		if item.Get("type").Str != "function_call" {
			break
		}
		if c.callAt(place) == nil {
			r.beginCall(c, place, item.Get("call_id").Str, item.Get("name").Str, "")
		}
		if kind == "response.output_item.done" {
			r.endCall(c, c.callAt(place), item.Get("arguments").Str)
		}
	case "response.function_call_arguments.delta":
		r.addArguments(c, c.callAt(place), event.Get("delta").Str)
	case "response.completed":
		r.finish(c, "stop")
	case "response.incomplete":
		reason := "length"
		if event.Get("response.incomplete_details.reason").Str == "content_filter" {
			reason = "content_filter"
		}
		r.finish(c, reason)
	}
	return nil
}

// gatherResponse writes the response with which a stream ends.
func gatherResponse(to io.Writer, from io.Reader) error {
	var response gjson.Result
	items := []byte("[")
	err := readEvents(from, func(event gjson.Result) (bool, error) {
		if item := event.Get("item"); event.Get("type").Str == "response.output_item.done" && item.IsObject() {
			if items = append(append(items, item.Raw...), ','); len(items) > maxKeptBytes {
				return false, errTooLong
			}
		}
		last, err := responseEnd(event)
		if last {
			response = event.Get("response")
		}
		return last, err
	})
	if err != nil {
		return err
	}
	if !response.IsObject() {
		return errCutShort
	}
	text := []byte(response.Raw)
	// The last event may leave out the output items, which then come from the earlier events.
	if !response.Get("output.0").Exists() && len(items) > 1 {
		items[len(items)-1] = ']'
		// The text is known to be a JSON object, so setting a field cannot fail.
		text, _ = sjson.SetRawBytes(text, "output", items)
	}
	_, err = to.Write(text)
	return err
}
