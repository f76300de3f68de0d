package main

import (
	"cmp"
	"context"

	"github.com/tidwall/gjson"
)

// consent asks for a grant as an app would, approves it, and returns the app's JWT.
func (b *broker) consent(ctx context.Context, provider string) (string, error) {
	scope := object{"provider": provider, "models": []string{}, "capabilities": []string{"chat"}}
	asked, err := b.post(ctx, "/grant-requests", object{"appName": "Bench", "appUrl": "https://bench.example.com", "reason": "To measure", "scope": scope})
	if err != nil {
		return "", err
	}
	id := gjson.GetBytes(asked, "grant.id").Str
	_, errApprove := b.post(ctx, "/grants/"+id+"/approve", object{})
	issued, err := b.post(ctx, "/tokens", object{"grantId": id})
	return gjson.GetBytes(issued, "token").Str, cmp.Or(errApprove, err)
}
