package notify

import (
	"crypto/hmac"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/seal"
)

// The verbs of a card's buttons. Their data is {"requestId": …, "proof": …}.
const (
	Approve = "approve"
	Deny    = "deny"
)

const openLabel = "Open in keyvalet"

type object = map[string]any

// Buttons makes and checks the proof that each button on a card carries. Teams' own token signs neither who clicked nor what,
// so the proof is what shows that a click came from a card that the broker sent to that person, for that request and that verb.
type Buttons struct{ hasher *seal.Hasher }

// NewButtons returns the buttons of a vault. Every node makes the same proofs.
func NewButtons(keys *seal.Keys) Buttons { return Buttons{keys.Hasher("card buttons")} }

func (b Buttons) proof(objectID, verb, requestID string) string {
	return base64.RawURLEncoding.EncodeToString(b.hasher.Sum(fmt.Appendf(nil, "%q %q %q", strings.ToLower(objectID), verb, requestID)))
}

// Genuine reports whether a click carries the proof of the button that it claims to be.
func (b Buttons) Genuine(objectID, verb, requestID, proof string) bool {
	return hmac.Equal([]byte(proof), []byte(b.proof(objectID, verb, requestID)))
}

// card returns the Adaptive Card for the person who has an Entra object id.
func (d *delivery) card(buttons Buttons, objectID string) object {
	// A TextRun, unlike a TextBlock, is not read as Markdown, so people's words cannot become a link.
	paragraph := func(text, weight string) object {
		return object{"type": "RichTextBlock", "inlines": []object{{"type": "TextRun", "text": text, "weight": weight}}}
	}
	body := []object{paragraph(d.Title, "bolder")}
	if d.Text != "" {
		body = append(body, paragraph(d.Text, "default"))
	}
	var actions []object
	if d.Decide != "" {
		button := func(title, verb string) object {
			data := object{"requestId": d.Decide, "proof": buttons.proof(objectID, verb, d.Decide)}
			return object{"type": "Action.Execute", "title": title, "verb": verb, "data": data, "fallback": "drop"}
		}
		actions = []object{button("Approve", Approve), button("Deny", Deny)}
	}
	actions = append(actions, object{"type": "Action.OpenUrl", "title": openLabel, "url": d.Link})
	return object{"type": "AdaptiveCard", "version": "1.4", "body": body, "actions": actions}
}
