package main

import (
	"context"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

var hiddenField = regexp.MustCompile(`<input type="hidden" name="([^"]+)" value="([^"]*)"`)

// signIn pastes upstreamKey into the broker's page, as a user would, and returns the JWT.
func (b *broker) signIn(ctx context.Context, provider string) (jwt string, err error) {
	jar, _ := cookiejar.New(nil) // it never fails
	browser := &http.Client{Jar: jar, Timeout: time.Minute}
	// visit does nothing once err is set.
	visit := func(method, path, contentType, body string) string {
		if err != nil {
			return ""
		}
		request, _ := http.NewRequestWithContext(ctx, method, "http://"+b.address+path, strings.NewReader(body)) // the address was listened on
		request.Header.Set("Content-Type", contentType)
		var response *http.Response
		if response, err = browser.Do(request); err != nil {
			return ""
		}
		defer response.Body.Close()
		var text []byte
		if err = checkStatus(response); err == nil {
			text, err = io.ReadAll(response.Body)
		}
		return string(text)
	}
	started := gjson.Parse(visit("POST", "/auth/start", "application/json", `{"provider":"`+provider+`"}`))
	form := url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(visit("GET", "/device", "", ""), -1) {
		form.Set(field[1], html.UnescapeString(field[2]))
	}
	form.Set("userCode", started.Get("userCode").Str)
	form.Set("apiKey", upstreamKey)
	form.Set("budgetUsd", "1000")
	visit("POST", "/device", "application/x-www-form-urlencoded", form.Encode())
	jwt = gjson.Get(visit("GET", "/auth/poll/"+started.Get("sessionId").Str, "", ""), "jwt").Str
	if err != nil {
		return "", fmt.Errorf("sign in: %w", err)
	}
	return jwt, nil
}
