package lease

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/base/store"
	"github.com/keyvalet/keyvalet/internal/earn/lease/policy"
	"github.com/keyvalet/keyvalet/internal/model/audit"
	"github.com/keyvalet/keyvalet/internal/model/grant"
	"github.com/keyvalet/keyvalet/internal/model/identity"
)

const tokenPrefix = "avi_"

// Issuance is one handing-out of a lease. It keeps a link's hash, and never the link.
type Issuance struct {
	ID            string    `json:"id"`
	RequestID     string    `json:"requestId"`
	ShareLinkHash string    `json:"shareLinkHash,omitempty"`
	ShareID       string    `json:"vaultShareId,omitempty"`
	TokenID       string    `json:"tokenId,omitempty"`
	Address       string    `json:"address,omitempty"`
	UserAgent     string    `json:"userAgent,omitempty"`
	CreatedAt     time.Time `json:"createdAt"`
	OpenedAt      time.Time `json:"openedAt,omitzero"`
	RevokedAt     time.Time `json:"revokedAt,omitzero"`
	// RevokeAt is when Keeper is next asked to remove the share. It is cleared once Keeper has confirmed that.
	RevokeAt time.Time `json:"revokeAt,omitzero"`
}

// issuance is an Issuance as it is stored, with what the API never shows.
type issuance struct {
	Issuance
	// Box is a vault record's secret, encrypted under the key in the link. Revision says which of the record's secrets it is.
	Box      []byte `json:"box,omitempty"`
	Revision int64  `json:"revision,omitempty"`
	// UID names the record in Keeper. Attempts counts the failures to remove its share.
	UID      string `json:"uid,omitempty"`
	Attempts int    `json:"attempts,omitempty"`
}

func (s *Service) issuancesOf(ctx context.Context, db store.Querier, requestID string) ([]*issuance, error) {
	all, err := s.issuances.Where(ctx, db, `WHERE request_id = $1`, requestID)
	slices.SortFunc(all, func(a, b *issuance) int { return a.CreatedAt.Compare(b.CreatedAt) })
	return all, err
}

func linkHash(link string) string {
	sum := sha256.Sum256([]byte(link))
	return hex.EncodeToString(sum[:])
}

func randomBytes() []byte {
	b := make([]byte, 32)
	rand.Read(b)
	return b
}

// Claim gives the requester their lease's issuance token, once.
func (s *Service) Claim(ctx context.Context, actor identity.Actor, id string) (string, error) {
	token := tokenPrefix + hex.EncodeToString(randomBytes())
	return token, s.act(ctx, actor, "request.claim", id, func(_ *audit.Tx, _ cast, q *request) (refusal, err error) {
		switch {
		case actor.ID != q.RequesterID:
			return errNotYours, nil
		case !q.Status.Leased():
			return errState(q.Status), nil
		case q.Claimed:
			return fault.New(fault.Conflict, "the issuance token was claimed already").Try("if it is lost, release the lease and ask again"), nil
		}
		q.Claimed, q.TokenHash = true, s.hasher.Sum([]byte(token))
		return nil, nil
	})
}

// IssueInput has the issuance token or, after a challenge, the proof.
type IssueInput struct {
	IssuanceToken string `json:"issuanceToken,omitempty"`
	Proof
	// Run asks for a token for `keyvalet run`, which may open plain tunnels unless LockNetwork is set.
	Run         bool `json:"run,omitempty"`
	LockNetwork bool `json:"lockNetwork,omitempty"`
	// Address and UserAgent describe the client, and are stored with the issuance.
	Address   string `json:"-"`
	UserAgent string `json:"-"`
}

// Issued is the result of issuing: a link, a token, or a challenge that must be answered first.
type Issued struct {
	IssuanceID string
	ShareURL   string
	Minted     *grant.Minted
	Challenge  *Challenge
}

// Issue hands out what a lease is for.
func (s *Service) Issue(ctx context.Context, actor identity.Actor, id string, in IssueInput) (out Issued, _ error) {
	proved := in.ChallengeID != ""
	if proved {
		// A challenge is given only to someone who showed the issuance token, so its answer stands for that token too.
		if err := s.prove(ctx, actor, "issue "+id, in.Proof); err != nil {
			return out, err
		}
	}
	var i *issuance
	var ends time.Time
	err := s.act(ctx, actor, "request.issue", id, func(tx *audit.Tx, c cast, q *request) (refusal, err error) {
		switch _, legal := q.Status.After(policy.Issue); {
		case actor.ID != q.RequesterID:
			return errNotYours, nil
		case !legal:
			return errState(q.Status), nil
		case !proved && (q.TokenHash == nil || !hmac.Equal(q.TokenHash, s.hasher.Sum([]byte(in.IssuanceToken)))):
			return fault.Policy("the issuance token is wrong").Try("use the one that claiming returned"), nil
		case q.IssuanceCount >= q.MaxIssuances:
			return fault.New(fault.Conflict, "the issuance token has had its %d uses", q.MaxIssuances).Try("release the lease and ask again"), nil
		}
		d, err := s.decide(tx, c, q, policy.Issue)
		if err != nil {
			return nil, err
		}
		if refusal := d.refusal(); refusal != nil || !proved && slices.Contains(d.Inputs.Rules.Access.SecondFactor, d.Inputs.Sensitivity) {
			return refusal, nil
		}
		i = &issuance{Issuance: Issuance{ID: rand.Text(), RequestID: q.ID, Address: in.Address, UserAgent: grant.Redact(fault.Clip(in.UserAgent, 200)), CreatedAt: stamp(tx)}}
		q.IssuanceCount, ends = q.IssuanceCount+1, q.LeaseExpiresAt
		if out, err = s.handOut(tx, q, i, in); err != nil {
			return nil, err
		}
		return nil, s.issuances.Put(tx.Tx, i.ID, i)
	})
	switch {
	case err != nil:
		return Issued{}, err
	case i == nil:
		out.Challenge, err = s.challenge(ctx, actor, "issue "+id, in.Method)
	case i.UID != "":
		out.ShareURL, err = s.shareFromKeeper(context.WithoutCancel(ctx), i, ends)
	}
	return out, err
}

func (s *Service) handOut(tx *audit.Tx, q *request, i *issuance, in IssueInput) (Issued, error) {
	out := Issued{IssuanceID: i.ID}
	r, err := need(tx.Context(), tx, s.records, "record", q.RecordID)
	if err != nil {
		return out, err
	}
	i.Revision = r.Source.Revision
	switch r.Source.Type {
	case FromCredential:
		if out.Minted, err = s.Grants.Reissue(tx, q.GrantID, in.Run && !in.LockNetwork); err == nil {
			i.TokenID = out.Minted.TokenID
		}
	case FromVault:
		out.ShareURL, err = s.newShare(tx, i, r)
	default:
		i.awaitKeeper(r)
	}
	return out, err
}

// Drop revokes one of the requester's issuances before the lease ends.
func (s *Service) Drop(ctx context.Context, actor identity.Actor, id, issuanceID string) (View, error) {
	return s.after(ctx, actor, id, s.act(ctx, actor, "issuance.revoke", id, func(tx *audit.Tx, _ cast, q *request) (refusal, err error) {
		i, err := need(ctx, tx, s.issuances, "issuance", issuanceID)
		switch {
		case actor.ID != q.RequesterID:
			return errNotYours, nil
		case err != nil || i.RequestID != q.ID:
			return nil, cmp.Or(err, missing("issuance"))
		}
		return nil, s.revoke(tx, q, i)
	}))
}

// Proof answers a challenge. Method chooses the kind of one that is yet to be given.
type Proof struct {
	ChallengeID string          `json:"challengeId,omitempty"`
	Code        string          `json:"code,omitempty"`
	Passkey     json.RawMessage `json:"passkey,omitempty"`
	Method      string          `json:"method,omitempty"`
}
