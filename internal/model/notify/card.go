package notify

// CardType is the content type of an Adaptive Card.
const CardType = "application/vnd.microsoft.card.adaptive"

// The verbs of a card's buttons. Their data is {"requestId": …}.
const (
	Approve = "approve"
	Deny    = "deny"
)

const openLabel = "Open in keyvalet"

func (d *delivery) card() object {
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
			return object{"type": "Action.Execute", "title": title, "verb": verb, "data": object{"requestId": d.Decide}, "fallback": "drop"}
		}
		actions = []object{button("Approve", Approve), button("Deny", Deny)}
	}
	actions = append(actions, object{"type": "Action.OpenUrl", "title": openLabel, "url": d.Link})
	return object{"type": "AdaptiveCard", "version": "1.4", "body": body, "actions": actions}
}
