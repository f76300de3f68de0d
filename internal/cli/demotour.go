package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/tidwall/gjson"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/money"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// tour plays first the owner of a key and then a program with a grant, and prints what the broker answers.
func tour(ctx context.Context, owner *client) error {
	say("A real broker, with a sample API in OpenAI's place. Nothing leaves this machine, and no money is spent.")
	step("1. You store a key, and give a program a token for chat only, with a budget of five cents.")
	program, err := grantSample(ctx, owner)
	if err != nil {
		return err
	}
	step("2. The program calls with its token. The broker checks the call, records it and puts in the key.")
	if err := chatSample(ctx, program, "Say hello"); err != nil {
		return err
	}
	step("3. It tries to list your files, which the grant does not cover.")
	if err := showRefusal("GET /v1/files", program.call(ctx, http.MethodGet, "/v/openai/v1/files", nil, nil), fault.PolicyViolation); err != nil {
		return err
	}
	step("4. It gets the API to echo the key. The broker scrubs it from the answer.")
	if err := chatSample(ctx, program, leakPrompt); err != nil {
		return err
	}
	step("5. It runs in a loop, at about a cent a call, until the budget stops it.")
	for range 20 {
		if err = chatSample(ctx, program, "Again"); fault.Is(err, fault.RateLimited) { // The previous call has not been settled yet.
			time.Sleep(100 * time.Millisecond)
		} else if err != nil {
			break
		}
	}
	defer say("")
	return showRefusal(`"Again"`, err, fault.BudgetExceeded)
}

func step(text string) {
	say("")
	say("%s", text)
}

// grantSample stores the sample key and returns the client of a program that may chat with it.
func grantSample(ctx context.Context, owner *client) (*client, error) {
	say("   $ keyvalet credential create openai --secret %s", sampleKey)
	if err := owner.call(ctx, http.MethodPost, credentialsPath, map[string]string{"id": "openai", "provider": "openai", "secret": sampleKey}, nil); err != nil {
		return nil, err
	}
	say("   $ keyvalet token mint -c openai/chat --budget 0.05")
	request := grant.Request{Capabilities: []string{"openai/chat"}}
	request.Limits.MaxBudgetCents = new(money.Cents(5 * money.Cent))
	var minted operator.Minted
	if err := owner.call(ctx, http.MethodPost, mintPath, request, &minted); err != nil {
		return nil, err
	}
	return connectRemote(minted.BaseURL, minted.Token)
}

func chatSample(ctx context.Context, program *client, prompt string) error {
	request := map[string]any{"model": sampleModel, "max_tokens": sampleTokens, "messages": []map[string]string{{"role": "user", "content": prompt}}}
	var answer json.RawMessage
	err := program.call(ctx, http.MethodPost, "/v/openai/v1/chat/completions", request, &answer)
	if err == nil {
		say("   %q -> %s", prompt, gjson.GetBytes(answer, "choices.0.message.content").Raw)
	}
	return err
}

// showRefusal prints the refusal that a step is there to show. Any other outcome is an error.
func showRefusal(call string, err error, want fault.Code) error {
	if err == nil {
		return fmt.Errorf("the broker should have answered %s with %s", call, want)
	}
	if !fault.Is(err, want) {
		return err
	}
	say("   %s -> %d %s", call, wire.Status(want), want)
	say("   %v", err)
	return nil
}
