package httpproto

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/catalog"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto/gitpush"
)

// mayBePush reports whether some server could take the call for a push.
func (f *flight) mayBePush() bool {
	return f.call.Method != http.MethodGet && f.path.EndsIn("git-receive-pack")
}

// gitRepo returns the repository of a request in git's own protocol, or "" for any other call.
func (f *flight) gitRepo() string {
	path := f.path.Tidy()
	for _, ending := range []string{"/info/refs", "/git-upload-pack", "/git-receive-pack", "/info/lfs/objects/batch"} {
		if at := len(path) - len(ending); at > 0 && strings.EqualFold(path[at:], ending) {
			return strings.TrimSuffix(path[1:at], ".git")
		}
	}
	return ""
}

// push returns the head of a push. The bytes that it took to read it are put back, so the upstream gets the body as the caller sent it,
// and the pack behind them is never kept in memory.
func (f *flight) push() (*gitpush.Head, error) {
	return f.parsed.push.get(func() (*gitpush.Head, error) {
		if f.body == nil {
			return readPushHead(bytes.NewReader(f.whole), f.call.Header["Content-Encoding"])
		}
		taken := &gitpush.Kept{Source: f.body, Claim: &f.ticket.Share}
		head, err := readPushHead(taken, f.call.Header["Content-Encoding"])
		f.body = io.MultiReader(&taken.Bytes, f.body)
		if taken.Failure != nil {
			f.parsed.failure = taken.Failure
			return nil, taken.Failure
		}
		return head, err
	})
}

// isGit reports whether the call is certainly a POST to one of git's services. Where the catalogue knows the host,
// one of its capabilities for that service must cover the path, because a path of the API may end in the same word.
func (f *flight) isGit(service string) bool {
	named := func(path string) bool { return strings.HasSuffix(path, "/"+service) }
	if f.call.Method != http.MethodPost || !named(f.path.Raw) {
		return false
	}
	provider, host := catalog.BuiltIn(f.ticket.Credential.Provider), f.ticket.Capability.Host()
	if provider == nil || !provider.Describes(host) {
		return true
	}
	return slices.ContainsFunc(provider.Capabilities, func(c *catalog.Capability) bool {
		return c.Host() == host && slices.ContainsFunc(c.Allow.PathPrefixes, named) && c.Covers(f.path) > 0
	})
}

// pushIfAny returns the head if the call is certainly a push and can be read, and otherwise nil.
func (f *flight) pushIfAny() *gitpush.Head {
	if !f.isGit("git-receive-pack") {
		return nil
	}
	head, _ := f.push()
	return head
}

// readPushHead takes the codings that git's server takes, which are gzip and none.
func readPushHead(body io.Reader, codings []string) (*gitpush.Head, error) {
	buffered := bufio.NewReader(body)
	if codings == nil {
		return gitpush.ReadHead(buffered)
	}
	if !slices.Equal(codings, []string{"gzip"}) && !slices.Equal(codings, []string{"x-gzip"}) {
		return nil, errors.New("it is compressed in a way that git does not use")
	}
	plain, err := gzip.NewReader(buffered)
	if err != nil {
		return nil, errors.New("it is not the gzip that it says it is")
	}
	plain.Multistream(false)
	return gitpush.ReadHead(plain)
}

// lfsOperation returns whether git LFS asks to download or to upload large files.
func (f *flight) lfsOperation() (string, error) {
	body, err := f.bodyFields()
	if err != nil {
		return "", err
	}
	operations, err := body.Values("operation")
	if err != nil {
		return "", err
	}
	if f.query != "" || len(operations) != 1 || operations[0] != "download" && operations[0] != "upload" {
		return "", errors.New("it does not name either download or upload, in its body alone")
	}
	return operations[0], nil
}

// refuseForGit returns a refusal in the only forms that git shows to its user, if the call is git's. Otherwise it returns the refusal itself.
func (f *flight) refuseForGit(refusal error) (*Answer, error) {
	if f.ticket == nil || f.call.native == nil || !fault.Is(refusal, fault.PolicyViolation) {
		return nil, refusal
	}
	told := fault.From(refusal)
	if f.call.Method == http.MethodGet && f.gitRepo() != "" && strings.HasPrefix(f.call.Header.Get("User-Agent"), "git/") {
		text := "keyvalet: " + fault.Printable(told.Message) + "\nkeyvalet: " + fault.Printable(told.Hint) + "\n"
		return ownAnswer(told, http.StatusForbidden, "text/plain; charset=utf-8", []byte(text)), nil
	}
	// If the refusal came before the head was read, git shows only the status. The ticket is gone, so nothing more can be read now.
	head := f.parsed.push.value
	if head == nil {
		return nil, refusal
	}
	report := head.RefusalUnder(&f.ticket.Principal.Grant.Narrowing, told.Message, "keyvalet: "+told.Message+"; "+told.Hint)
	if report == nil || !f.drainBody() {
		return nil, refusal
	}
	return ownAnswer(told, http.StatusOK, "application/x-git-receive-pack-result", report), nil
}

// drainBody reads the rest of a refused call's body and throws it away. The call has no ticket any more, so its connection counts here.
func (f *flight) drainBody() bool {
	claim := f.broker.Claim(f.ticket.Principal)
	defer claim.Release()
	if claim.Take(share.Amount{Connections: 1}) != nil {
		return false
	}
	_, err := io.CopyN(io.Discard, f.bodyReader(), gitpush.MaxDrainedBytes)
	return errors.Is(err, io.EOF)
}

func ownAnswer(refusal *fault.Error, status int, contentType string, body []byte) *Answer {
	header := http.Header{"Content-Type": {contentType}, "Cache-Control": {"no-store"}, "Keyvalet-Error": {string(refusal.Code)}}
	return &Answer{Status: status, Header: header, Body: io.NopCloser(bytes.NewReader(body))}
}
