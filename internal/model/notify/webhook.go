package notify

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/outside/remote"
)

const (
	minWebhookKey = 24
	// maxSlackText fits a section's 3,000 characters even if each byte is escaped.
	maxSlackText = 590
)

// Remote is what a webhook needs to reach its receiver.
type Remote struct {
	HTTP *http.Client
	// Secret returns an operator secret's value. It is called for each delivery, so that the secret can be rotated.
	Secret func(ctx context.Context, name string) (string, error)
}

// shared is embedded in the channels that get one copy of each message, however many recipients it has.
type shared struct{}

func (shared) audiences(to []string) [][]string { return [][]string{to} }

// Webhook posts JSON, signed as Standard Webhooks describes.
type Webhook struct {
	Remote
	shared
}

func (w Webhook) deliver(ctx context.Context, d *delivery) error {
	address, err := w.Secret(ctx, "webhook-url")
	if err != nil {
		return err
	}
	secret, err := w.Secret(ctx, "webhook-secret")
	if err != nil {
		return err
	}
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
	if err != nil || len(key) < minWebhookKey {
		return errors.New("the operator secret webhook-secret must be at least 24 bytes in base64; make one with: openssl rand -base64 32")
	}
	data := object{"to": append([]string{}, d.To...), "title": d.Title, "text": d.Text, "url": d.Link}
	if d.Decide != "" {
		data["requestId"] = d.Decide
	}
	body, err := json.Marshal(object{"type": d.Event, "timestamp": d.CreatedAt, "data": data})
	if err != nil {
		return err
	}
	now, mac := strconv.FormatInt(time.Now().Unix(), 10), hmac.New(sha256.New, key)
	mac.Write(append([]byte(d.ID+"."+now+"."), body...))
	header := http.Header{}
	header.Set("Webhook-Id", d.ID)
	header.Set("Webhook-Timestamp", now)
	header.Set("Webhook-Signature", "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	return remote.Call(ctx, w.HTTP, remote.Request{URL: address, Header: header, JSON: body}, nil)
}

// Slack posts to an incoming webhook of Slack's.
type Slack struct {
	Remote
	shared
}

var slackEscaper = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

func (s Slack) deliver(ctx context.Context, d *delivery) error {
	address, err := s.Secret(ctx, "slack-webhook-url")
	if err != nil {
		return err
	}
	// People's words go as plain text, in which nothing becomes a link or a mention.
	words := slackEscaper.Replace(fault.Clip(strings.TrimSpace(d.Title+"\n"+d.Text), maxSlackText))
	message := object{"text": slackEscaper.Replace(d.Title), "unfurl_links": false, "blocks": []object{
		{"type": "section", "text": object{"type": "plain_text", "text": words}},
		{"type": "section", "text": object{"type": "mrkdwn", "text": "<" + slackEscaper.Replace(d.Link) + "|" + openLabel + ">"}},
	}}
	return remote.Call(ctx, s.HTTP, remote.Request{URL: address, JSON: message}, nil)
}
