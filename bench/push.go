package main

import (
	"fmt"
	"io"
	"net/http"
	"strings"
)

// The push row sends the head of a real push, with text in the place of its pack, which keyvalet does not read.
// If keyvalet refused the push, its report would be an answer where none is expected, and the row would fail.

const pushPath = "/acme/app.git/git-receive-pack"

var (
	pushGrant   = object{"capabilities": []string{"github"}, "only": object{"repo": []string{"acme/app"}}, "push": []string{"agent/*"}}
	pushCommand = strings.Repeat("0", 40) + " " + strings.Repeat("1", 40) + " refs/heads/agent/x\x00report-status"
	pushHead    = fmt.Sprintf("%04x%s0000", len(pushCommand)+4, pushCommand)
)

func servePush(w http.ResponseWriter, r *http.Request) {
	head := make([]byte, len(pushHead))
	if _, err := io.ReadFull(r.Body, head); err != nil || string(head) != pushHead {
		http.Error(w, "the upstream got the wrong head of a push", http.StatusBadRequest)
		return
	}
	serveUpload(w, r)
}
