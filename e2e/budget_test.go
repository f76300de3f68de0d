package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

func TestSimultaneousCallsNeverOverspend(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, b *broker) {
		b.start().sellModels(paidModel{}).atEachDoor("", inCents(100), func(t *testing.T, a allowance) {
			gate, before := make(chan struct{}), len(a.up.seen())
			a.up.handle(paidModel{input: 9, output: 30_000, gate: gate}.serve)
			statuses := a.together(20, flatChat(30_000))
			for range 17 {
				equal(t, "status beside three calls", <-statuses, 429)
			}
			equal(t, "held", a.state("heldUsd"), "0.9")
			busy := a.post(flatChat(30_000)).wantError(429, "rate_limited")
			contains(t, busy.body, "budget of $1.00", "needs up to $0.30", "hold $0.90")
			equal(t, "Retry-After", busy.Header.Get("Retry-After"), "1")
			lacks(t, busy.Header.Get("X-Should-Retry"), "false")

			close(gate)
			equal(t, "the other statuses", tally(statuses), "map[200:3]")
			a.wantSpent("0.9")
			equal(t, "calls that reached the upstream", len(a.up.seen())-before, 3)

			final := a.refused(flatChat(30_000), 402, "budget_exceeded")
			contains(t, final.body, "budget of $1.00", "$0.90 is spent", "needs up to $0.30", "cap of 10000 tokens would fit", "grant update "+a.id+" --budget")
			equal(t, "retry headers", final.Header.Get("X-Should-Retry")+final.Header.Get("Retry-After"), "false")
			a.refused(flatChat(10_001), 402, "budget_exceeded")
			a.post(flatChat(10_000)).wantStatus(200)
			a.wantSpent("1")
		})
	})
}

func TestCachedTokensCostTheSameHoweverTheyAreReported(t *testing.T) {
	b := start(t).sellModels(paidModel{input: 10_000, cached: 8_000, output: 500})
	prompt := strings.Repeat("word ", 10_000)
	messages := `{"model":"priced","max_tokens":600,"messages":[{"role":"user","content":"` + prompt + `"}]`
	contents := `{"contents":[{"parts":[{"text":"` + prompt + `"}]}]}`
	for name, p := range map[string]posting{
		"openai":             chatPost(messages + `}`),
		"openai streamed":    chatPost(messages + `,"stream":true,"stream_options":{"include_usage":true}}`),
		"anthropic":          {"anthropic/messages", "/v1/messages", messages + `}`},
		"anthropic streamed": {"anthropic/messages", "/v1/messages", messages + `,"stream":true}`},
		"gemini":             {"gemini/generate", "/v1beta/models/priced:generateContent", contents},
		"gemini streamed":    {"gemini/generate", "/v1beta/models/priced:streamGenerateContent?alt=sse", contents},
	} {
		for budget, limits := range map[string]object{" with a budget": inCents(100), " without": {}} {
			b.atEachDoor(name+budget, limits, func(t *testing.T, a allowance) {
				a.post(p).wantStatus(200)
				a.wantSpent("0.0106")
				contains(t, a.used().Raw, `"inputTokens":10000`, `"cachedTokens":8000`, `"outputTokens":500`, `"estimatedCalls":0`)
			})
		}
	}
}

func TestUsageAfterTheFinishIsChargedOnceAndShownOnlyIfAskedFor(t *testing.T) {
	b := start(t).sellModels(paidModel{input: 700, output: 40})
	const events = "data: {\"choices\":[{\"delta\":{\"content\":\"Hello\"}}]}\n\ndata: {\"choices\":[{\"delta\":{\"content\":\" there\"},\"finish_reason\":\"stop\"}]}\n\n"
	for _, options := range []string{``, `,"stream_options":{"include_usage":false}`, `,"stream_options":{"include_usage":true}`} {
		b.atEachDoor(options, inCents(100), func(t *testing.T, a allowance) {
			got := a.post(chatPost(`{"model":"priced","stream":true` + options + `}`)).wantStatus(200)
			if strings.Contains(options, "true") {
				contains(t, got.body, events+`data: {"choices":[],"model":"priced","usage":{"prompt_tokens":700,"completion_tokens":40`)
			} else {
				equal(t, "stream", got.body, events+"data: [DONE]\n\n")
			}
			a.wantSpent("0.0018")
			contains(t, a.used().Raw, `"calls":1,`, `"inputTokens":700`, `"outputTokens":40`, `"estimatedCalls":0`)
		})
	}
}

func TestMeteringHoldsUpNoEvent(t *testing.T) {
	start(t).sellModels(paidModel{}).atEachDoor("", inCents(100), func(t *testing.T, a allowance) {
		const event = `{"choices":[{"delta":{"content":"%d"}}]}`
		received := make(chan struct{}, 5)
		a.up.handle(func(w http.ResponseWriter, r *http.Request) {
			for i := range 5 {
				fakeEvents(w, fmt.Sprintf(event, i))
				select {
				case <-received:
				case <-r.Context().Done():
				}
			}
		})
		lines := bufio.NewReader(a.open(a.build(chatPost(`{"model":"flat","stream":true}`))).Body)
		for i := range 5 {
			equal(t, "event", must(lines.ReadString('\n'))+must(lines.ReadString('\n')), fmt.Sprintf("data: "+event+"\n\n", i))
			received <- struct{}{}
		}
	})
}

func TestCompressedAnswersAreMeteredAndErrorsAreFree(t *testing.T) {
	b := start(t).sellModels(paidModel{})
	const usage = `"usage":{"prompt_tokens":9,"completion_tokens":1000}}`
	for status, dollars := range map[int]string{200: "0.01", 307: "0", 400: "0", 429: "0", 500: "0"} {
		b.up.handle(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			fakeJSON(w, status, string(compressed("gzip", `{"echo":"`+openAIKey+`",`+usage)))
		})
		b.atEachDoor(strconv.Itoa(status), inCents(100), func(t *testing.T, a allowance) {
			got := a.post(flatChat(2000), "Accept-Encoding", "gzip").wantStatus(status)
			equal(t, "Content-Encoding", got.Header.Get("Content-Encoding"), "")
			contains(t, got.body, usage)
			lacks(t, got.body, openAIKey)
			a.wantSpent(dollars)
		})
	}
}

func TestACallThatNeverLeftIsFree(t *testing.T) {
	a := start(t, "--connect-to", "*:443:"+reservedAddress(t)).sellModels(paidModel{}).allow(inCents(100))
	a.post(flatChat(1000)).wantError(502, "upstream_unreachable")
	a.wantSpent("0")
}

func TestFiftyCallsAreMeteredWhileCommandsUseTheDatabase(t *testing.T) {
	a := start(t).sellModels(paidModel{input: 9, output: 1000}).allow(inCents(100))
	edit, report := a.command("credential", "update", "openai", "--secret", openAIKey), a.command("usage")
	must(0, edit.Start())
	must(0, report.Start())
	equal(t, "statuses", tally(a.together(50, flatChat(1000))), "map[200:50]")
	equal(t, "the edit", edit.Wait(), nil)
	equal(t, "the report", report.Wait(), nil)
	a.wantSpent("0.5")
	equal(t, "calls in the report", a.used().Get("calls").Int(), 50)
	equal(t, "results on record", len(a.audit("result")), 50)
}

func TestOnlyABudgetChangesABodyAndOnlyByWhatIsMissing(t *testing.T) {
	b := start(t).sellModels(paidModel{input: 9, output: 1_000_000})
	const odd = "{ \"model\" : \"flat\",\n\t\"seed\":12345678901234567890, \"user\":\"\\u00e9<\""
	gemini := func(body string) posting {
		return posting{"gemini/generate", "/v1beta/models/flat:generateContent", body}
	}
	for name, c := range map[string]struct {
		limits        object
		posting       posting
		sent, dollars string
	}{
		"no budget":      {object{}, chatPost(odd + ` }`), odd + ` }`, "10"},
		"other limits":   {object{"models": []string{"flat"}, "maxRequests": 1}, chatPost(odd + ` }`), odd + ` }`, "10"},
		"own cap":        {inCents(5), chatPost(odd + `,"max_completion_tokens":7 }`), odd + `,"max_completion_tokens":7 }`, "0.00007"},
		"own older cap":  {inCents(5), chatPost(odd + `,"max_tokens":7 }`), odd + `,"max_tokens":7 }`, "0.00007"},
		"no cap":         {inCents(5), chatPost(odd + `}`), odd + `,"max_completion_tokens":5000}`, "0.05"},
		"null cap":       {inCents(5), chatPost(odd + `,"max_completion_tokens":null}`), odd + `,"max_completion_tokens":5000}`, "0.05"},
		"gemini, no cap": {inCents(5), gemini(`{"generationConfig":{"seed":1}}`), `{"generationConfig":{"seed":1,"maxOutputTokens":5000}}`, "0.05"},
	} {
		b.atEachDoor(name, c.limits, func(t *testing.T, a allowance) {
			a.post(c.posting).wantStatus(200)
			equal(t, "body", string(a.up.last(t).body), c.sent)
			a.wantSpent(c.dollars)
		})
	}
	b.atEachDoor("a stream with no budget", object{}, func(t *testing.T, a allowance) {
		a.post(chatPost(odd + `,"stream":true}`)).wantStatus(200)
		equal(t, "body", string(a.up.last(t).body), odd+`,"stream":true}`)
		equal(t, "estimates", a.used().Get("estimatedCalls").Int(), 1)
	})
}

func TestACallerWhoLeavesAPlainCallPaysItsRealUsage(t *testing.T) {
	start(t).sellModels(paidModel{}).atEachDoor("", inCents(100), func(t *testing.T, a allowance) {
		gate := make(chan struct{})
		ctx, leave := context.WithCancel(t.Context())
		a.up.handle(func(w http.ResponseWriter, r *http.Request) {
			leave()
			paidModel{input: 9, output: 7000, gate: gate}.serve(w, r)
		})
		_, err := a.client.Do(a.build(flatChat(50_000)).WithContext(ctx))
		equal(t, "the caller left", err != nil, true)
		equal(t, "held", a.state("heldUsd"), "0.5")
		close(gate)
		a.wantSpent("0.07")
		equal(t, "estimates", a.used().Get("estimatedCalls").Int(), 0)
	})
}

func TestACutStreamIsChargedAMarkedEstimate(t *testing.T) {
	b := start(t).sellModels(paidModel{})
	for _, cutBy := range []string{"caller", "upstream"} {
		b.atEachDoor(cutBy, inCents(100), func(t *testing.T, a allowance) {
			cut := make(chan struct{})
			a.up.handle(func(w http.ResponseWriter, r *http.Request) {
				fakeEvents(w, `{"choices":[{"delta":{"content":"`+strings.Repeat("abc", 1000)+`"}}]}`)
				select {
				case <-cut:
					panic(http.ErrAbortHandler)
				case <-r.Context().Done():
				}
			})
			resp := a.open(a.build(chatPost(`{"model":"priced","stream":true,"max_tokens":50000}`)))
			must(bufio.NewReader(resp.Body).ReadString('\n'))
			if cutBy == "upstream" {
				close(cut)
				_, _ = io.Copy(io.Discard, resp.Body)
			}
			_ = resp.Body.Close()
			result := gjson.Parse(a.resultLine(resp))
			if cost := result.Get("costUsd").Float(); !result.Get("estimated").Bool() || result.Get("inputTokens").Int() == 0 || cost <= 0.01 || cost > 0.1 {
				t.Errorf("want an estimate of the input and a little over 1,000 tokens: %s", result.Raw)
			}
			a.wantSpent(result.Get("costUsd").Raw)
		})
	}
}

func TestHoldsLeftByACrashAreChargedWhole(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *broker) {
		a := b.start().sellModels(paidModel{gate: make(chan struct{})}).allow(inCents(100))
		status := a.underWay(flatChat(60_000))
		b.kill()
		equal(t, "status", <-status, 0)
		for range 2 { // and only once
			b.start()
			a.wantSpent("0.6")
			contains(t, a.used().Raw, `"calls":1,`, `"estimatedCalls":1`)
			a.refused(flatChat(60_000), 402, "budget_exceeded")
			b.kill()
		}
	})
}

func TestUnboundedCallsNeedTheOwnersLeaveAndHoldAllThatIsLeft(t *testing.T) {
	start(t).sellModels(paidModel{}).atEachDoor("", inCents(100), func(t *testing.T, a allowance) {
		search := chatPost(`{"model":"flat","max_tokens":1000,"web_search_options":{}}`)
		contains(t, a.refused(search, 403, "policy_violation").body, "web_search_options", "keyvalet grant update "+a.id+" --allow-unbounded")
		a.cli("grant", "update", a.id, "--allow-unbounded")
		gate := make(chan struct{})
		a.up.handle(paidModel{input: 9, output: 1000, gate: gate}.serve)
		status := a.underWay(search)
		equal(t, "held", a.state("heldUsd"), "1")
		a.refused(flatChat(1), 429, "rate_limited")
		close(gate)
		equal(t, "status", <-status, 200)
		a.wantSpent("0.01")
	})
}

func TestReferencedInputCountsAsTheWholeContext(t *testing.T) {
	start(t).sellModels(paidModel{}).atEachDoor("", inCents(10), func(t *testing.T, a allowance) {
		earlier := posting{"openai/responses", "/v1/responses", `{"model":"priced","max_output_tokens":1000,"previous_response_id":"resp_1"}`}
		contains(t, a.refused(earlier, 402, "budget_exceeded").body, "needs up to $0.21", "whole context")
	})
}

func TestTheCommandInARefusalGivesWhatHasNoPriceOne(t *testing.T) {
	b := start(t).sellModels(paidModel{input: 9, output: 1000})
	for _, c := range []struct {
		posting          posting
		command, dollars string
	}{
		{chatPost(`{"model":"ft:mine:7"}`), "price set openai/ft:mine:7 --input USD --output USD", "0.0002018"},
		{posting{"openai/images", "/v1/images/generations", `{}`}, "price set openai/images --per-call USD", "0.2"},
	} {
		unlimited, a := b.allow(object{}), b.allow(inCents(100))
		unlimited.post(c.posting).wantStatus(200)
		contains(t, unlimited.used().Raw, `"costUsd":0,`, `"unpricedCalls":1`)
		contains(t, a.refused(c.posting, 403, "policy_violation").get("hint").Str, "keyvalet "+c.command)
		b.cli(strings.Fields(strings.ReplaceAll(c.command, "USD", "0.2"))...)
		a.post(c.posting).wantStatus(200)
		a.wantSpent(c.dollars)
	}
}

func TestOneBudgetCoversTokensAndPricesPerCall(t *testing.T) {
	b := start(t).sellModels(paidModel{})
	b.service()
	b.cli("price", "set", "svc/all", "--per-call", "0.03")
	b.atEachDoor("", inCents(10), func(t *testing.T, a allowance) {
		a.up.handle(paidModel{input: 9, output: 2000}.serve)
		a.post(flatChat(2000)).wantStatus(200)
		a.up.handle(fakeStatusOnRequest)
		a.post(posting{"svc/all", "/send?status=503", "hi"}).wantStatus(503)
		a.wantSpent("0.02")
		sms := posting{"svc/all", "/send", "hi"}
		a.post(sms).wantStatus(200)
		a.post(sms).wantStatus(200)
		contains(t, a.refused(sms, 402, "budget_exceeded").body, "$0.08 is spent", "needs up to $0.03")
		a.do("GET", "/v/openai/v1/models", a.token, nil).wantStatus(200)
		a.wantSpent("0.08")
	}, "openai", "svc")
}

func TestGrantsShareACredentialsBudget(t *testing.T) {
	b := start(t).sellModels(paidModel{input: 9, output: 30_000})
	b.cli("credential", "update", "openai", "--budget", "0.70/month")
	unlimited, rich := b.allow(object{}), b.allow(inCents(10_000))
	unlimited.post(flatChat(30_000)).wantStatus(200)
	rich.post(flatChat(30_000)).wantStatus(200)
	for _, a := range []allowance{unlimited, rich} {
		contains(t, a.refused(flatChat(30_000), 402, "budget_exceeded").body,
			"the credential openai has a budget of $0.70 a month, $0.60 is spent", "keyvalet credential update openai --budget")
		a.wantSpent("0.3")
	}
	rich.post(posting{"anthropic/messages", "/v1/messages", `{"model":"flat","max_tokens":30000}`}).wantStatus(200)
	b.cli("credential", "update", "openai", "--budget", "0.90")
	unlimited.post(flatChat(30_000)).wantStatus(200)
	contains(t, rich.refused(flatChat(1), 402, "budget_exceeded").body, "$0.90 a month")
	b.cli("credential", "update", "openai", "--budget", "none")
	rich.post(flatChat(30_000)).wantStatus(200)
}

func TestOnlyTheOwnerRaisesALiveCap(t *testing.T) {
	a := start(t).sellModels(paidModel{input: 9, output: 1000}).allow(object{"maxBudgetCents": 0, "period": "month", "models": []string{"flat"}})
	a.do("PATCH", "/api/grants/"+a.id, a.token, object{"limits": inCents(100)}).wantError(401, "token_invalid")
	a.operate("PATCH", "/api/grants/"+a.id, object{"limits": object{"maxBudgetCents": 100, "models": []string{"a b"}}}).wantError(400, "invalid_request")
	for _, raise := range []func(){
		func() { a.operate("PATCH", "/api/grants/"+a.id, object{"limits": inCents(1)}).wantStatus(200) },
		func() {
			contains(t, a.cli("grant", "update", a.id, "--budget", "0.02"), "$0.01 of $0.02 a month", "only flat")
		},
		func() { a.cli("grant", "update", a.id, "--budget", "none") },
	} {
		a.refused(flatChat(1000), 402, "budget_exceeded")
		raise()
		a.post(flatChat(1000)).wantStatus(200)
	}
	a.wantSpent("0.03")
}

func TestCountsAndRatesHoldUnderConcurrencyAndRefusalsUseUpNothing(t *testing.T) {
	b := start(t).sellModels(paidModel{input: 9, output: 1000})
	for _, c := range []struct {
		limit, flag, code, message string
		status                     int
	}{
		{"maxRequests", "--max-requests", "budget_exceeded", "allows 5 requests, 5 are used", 402},
		{"rateLimit", "--rate", "rate_limited", "allows 5 calls a minute", 429},
	} {
		b.atEachDoor(c.limit, object{c.limit: 5, "maxBudgetCents": 100, "models": []string{"flat"}}, func(t *testing.T, a allowance) {
			equal(t, "calls that are too dear", tally(a.together(6, flatChat(200_000))), "map[402:6]")
			equal(t, "calls of another model", tally(a.together(6, chatPost(`{"model":"priced"}`))), "map[403:6]")
			equal(t, "good calls", tally(a.together(20, flatChat(1000))), fmt.Sprintf("map[200:5 %d:15]", c.status))
			got := a.refused(flatChat(1000), c.status, c.code)
			contains(t, got.body, c.message, c.flag)
			wait, _ := strconv.Atoi(got.Header.Get("Retry-After"))
			equal(t, "Retry-After is within the minute", wait > 0 && wait <= 60, c.status == 429)
			a.wantSpent("0.05")
			a.cli("grant", "update", a.id, c.flag, "6")
			equal(t, "calls after the raise", tally(a.together(3, flatChat(1000))), fmt.Sprintf("map[200:1 %d:2]", c.status))
			equal(t, "made and refused", a.state("[usageCount,refusedCount]"), "[6,30]")
		})
	}
}

func TestACallSentAgainAfterA401IsChargedEvenIfItsAnswerIsLost(t *testing.T) {
	b, provider, token := startOAuth(t)
	b.cli("price", "set", "svc/all", "--per-call", "0.03")
	b.do("GET", "/v/svc/", token, nil).wantStatus(200)
	b.up.handle(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "Bearer access-token-2" {
			panic(http.ErrAbortHandler)
		}
		provider.serve(w, r)
	})
	provider.revokeAccess()
	a := b.allow(inCents(10), "svc")
	a.post(posting{"svc/all", "/send", "hi"}).wantError(502, "upstream_unreachable")
	a.wantSpent("0.03")
}
