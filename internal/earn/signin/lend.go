package signin

import (
	"context"
	"strings"

	"github.com/keyvalet/keyvalet/internal/base/fault"
	"github.com/keyvalet/keyvalet/internal/model/vault"
	"github.com/keyvalet/keyvalet/internal/proto/httpproto"
)

// Do takes a sign-in's call through the pipeline, with the credential that its JWT opened.
func (s *Service) Do(ctx context.Context, session *Session, call *httpproto.Call) (*httpproto.Answer, error) {
	call.Lent = &httpproto.Lent{Capabilities: subscribed, Rates: s.rates(session), Caps: s.caps(session)}
	var hosts []string
	if account := session.secret.Account; account != nil {
		vendor, err := s.vendor(session.Provider)
		if err != nil {
			call.Malformed = err
		}
		hosts, call.Lent.Strategy = []string{account.Host}, &tokens{s, session, vendor}
	}
	call.Lent.Credential = vault.Lend(session.Pass.Grant.Owner, session.Upstream, session.secret.Key, hosts)
	if err := s.allowCall(ctx); err != nil {
		call.Malformed = err
	}
	answer, err := s.Broker.Do(ctx, session.Pass, call)
	if fault.Is(err, fault.BudgetExceeded) {
		advice, _, _ := strings.Cut(fault.From(err).Hint, "its owner can")
		err = fault.From(err).Try("%sthe user can raise it at %s/me", advice, s.LinkURL)
	}
	return answer, err
}
