package gitpush

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/gate/share"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// This file has what HTTP and SSH both need to put a push through the gate.

// MaxDrainedBytes bounds how much of a refused push is read and thrown away. git shows the reason only once it has sent everything.
const MaxDrainedBytes = 4 << 30

// Kept is a reader that keeps all that it reads, against the grant's share, so that a head can be sent on once it is admitted.
type Kept struct {
	Source io.Reader
	Claim  *share.Claim
	Bytes  bytes.Buffer
	// Failure is set if the source broke off, or the share was used up.
	Failure error
}

func (k *Kept) Read(p []byte) (int, error) {
	// A gzip stream can be of any length without yielding a byte.
	if k.Bytes.Len() > 2*MaxHeadBytes {
		return 0, io.ErrUnexpectedEOF
	}
	n, err := k.Source.Read(p)
	k.Bytes.Write(p[:n])
	if err != nil && !errors.Is(err, io.EOF) {
		k.Failure = fault.BrokenBody(err)
	} else if k.Bytes.Len() > share.FreeBytes {
		// The bytes are in a buffer that doubles as it grows, and the refs in them are kept as well.
		k.Failure = k.Claim.Take(share.Amount{Memory: 3 * int64(n)})
	}
	if k.Failure != nil {
		return 0, k.Failure
	}
	return n, err
}

// RefusalUnder is Refusal with the reasons worded for a grant. The message stands beside the refs if the grant's limit on branches is not the cause.
func (h *Head) RefusalUnder(limits *grant.Narrowing, message, advice string) []byte {
	someOutside := slices.ContainsFunc(h.Refs, func(ref string) bool { return !limits.MayPush(ref) })
	return h.Refusal(func(ref string) string {
		switch {
		case !limits.MayPush(ref) && len(limits.Push) > 0:
			return "keyvalet: the grant may push only to " + fault.Clip(strings.Join(limits.Push, " or "), 200)
		case !limits.MayPush(ref):
			return "keyvalet: the grant may push to no branch"
		case someOutside:
			return "keyvalet: another ref of this push is refused"
		}
		return "keyvalet: " + fault.Clip(message, 200)
	}, advice)
}
