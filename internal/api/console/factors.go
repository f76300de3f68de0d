package console

import (
	"cmp"
	"net/url"

	"github.com/keyvalet/keyvalet/internal/earn/lease"
)

// challenge is a form that repeats the one just sent, with a second factor.
type challenge struct {
	*lease.Challenge
	Action string
	Fields url.Values
	// Texts is set if the broker can send codes.
	Texts bool
}

// proof reads the answer to a challenge. If the person asks for another kind of second factor, it drops the old challenge.
func (r *request) proof() lease.Proof {
	if method := r.field("method"); method != "" {
		return lease.Proof{Method: method}
	}
	return lease.Proof{ChallengeID: r.field("challengeId"), Code: r.field("code"), Passkey: []byte(r.field("passkey"))}
}

// challenged asks for a second factor. After a wrong code it asks again, since a challenge has several tries.
func (c *Console) challenged(r *request, asked *lease.Challenge, err error) (notice, error) {
	if p := r.proof(); err != nil && p.Code == "" {
		return notice{}, err
	} else if err != nil {
		asked = &lease.Challenge{ID: p.ChallengeID, Method: lease.BySMS}
	}
	form := &challenge{asked, r.URL.EscapedPath(), url.Values{}, c.Access.SMS != nil}
	for _, name := range []string{"issuanceToken", "phone", "trust"} {
		if r.PostForm.Has(name) {
			form.Fields.Set(name, r.field(name))
		}
	}
	return notice{Text: "Confirm that it is you", Challenge: form}, err
}

func (c *Console) factors(r *request) (any, error) {
	u, err := c.People.Get(r.Context(), r.actor, r.PathValue("id"))
	has, factorsErr := c.Access.Factors(r.Context(), r.actor, r.PathValue("id"))
	return map[string]any{
		"User": u, "Has": has, "Own": u.ID == r.actor.ID, "Texts": c.Access.SMS != nil, "Action": accessPath + "/factors/" + u.ID + "/change",
	}, cmp.Or(err, factorsErr)
}

func (c *Console) changeFactors(r *request) (notice, error) {
	in := lease.FactorChange{TrustPasskey: r.field("trust"), Unlock: r.PostForm.Has("unlock"), Proof: r.proof()}
	if r.PostForm.Has("phone") {
		in.Phone = new(r.field("phone"))
	}
	if asked, err := c.Access.ChangeFactors(r.Context(), r.actor, r.PathValue("id"), in); err != nil || asked != nil {
		return c.challenged(r, asked, err)
	}
	return done("The second factor is changed."), nil
}
