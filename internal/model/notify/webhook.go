package notify

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
)

const (
	minWebhookKey = 24
	// maxSlackText fits a section's 3,000 characters even if each byte is escaped.
	maxSlackText = 590
)

// shared is a channel that gets each message once, whoever it is for.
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
	header := typed(jsonType)
	header.Set("Webhook-Id", d.ID)
	header.Set("Webhook-Timestamp", now)
	header.Set("Webhook-Signature", "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	_, err = w.post(ctx, address, header, body)
	return err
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
	body, err := json.Marshal(object{"text": slackEscaper.Replace(d.Title), "unfurl_links": false, "blocks": []object{
		{"type": "section", "text": object{"type": "plain_text", "text": words}},
		{"type": "section", "text": object{"type": "mrkdwn", "text": "<" + slackEscaper.Replace(d.Link) + "|" + openLabel + ">"}},
	}})
	if err != nil {
		return err
	}
	_, err = s.post(ctx, address, typed(jsonType), body)
	return err
}
