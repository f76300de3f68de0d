package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/uuid"
	"github.com/spf13/cobra"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/textfile"
	"github.com/keyvalet/keyvalet/internal/earn/lease"
	"github.com/keyvalet/keyvalet/internal/model/grant"
)

// issuanceToken claims a lease's token the first time, and keeps it in the data folder, which a confined program cannot read.
func (c *cli) issuanceToken(ctx context.Context, id string) (string, error) {
	folder, err := c.folder()
	if err != nil {
		return "", err
	}
	if uuid.Validate(id) != nil {
		return "", usage("a lease's id is its request's; see: keyvalet access list")
	}
	path := filepath.Join(string(folder), "leases", id)
	if text, err := textfile.Read(path); !errors.Is(err, fs.ErrNotExist) {
		return textfile.Value(text), err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	claimed, err := fetch[lease.IssueInput](ctx, c, http.MethodPost, at(requestsPath, id)+"/claim", nil)
	if err != nil {
		return "", err
	}
	return claimed.IssuanceToken, textfile.Replace(path, strings.NewReader(claimed.IssuanceToken))
}

// proving posts a request that may need a second factor. If the broker answers by sending a code, it asks the person for the code and posts again.
func (c *cli) proving(ctx context.Context, path string, in any, proof *lease.Proof) (json.RawMessage, error) {
	proof.Method = lease.BySMS // A passkey can only be used in the console.
	raw, err := fetch[json.RawMessage](ctx, c, http.MethodPost, path, in)
	var challenge lease.Challenge
	if err != nil || json.Unmarshal(raw, &challenge) != nil || challenge.ID == "" {
		return raw, err
	}
	fmt.Fprint(os.Stderr, "The code that was sent to your phone: ")
	if _, err := fmt.Scanln(&proof.Code); err != nil {
		return nil, errors.New("no code was given; run it again")
	}
	proof.ChallengeID = challenge.ID
	return fetch[json.RawMessage](ctx, c, http.MethodPost, path, in)
}

func (c *cli) issue(ctx context.Context, id string, in lease.IssueInput) (_ json.RawMessage, err error) {
	if in.IssuanceToken, err = c.issuanceToken(ctx, id); err != nil {
		return nil, err
	}
	return c.proving(ctx, at(requestsPath, id)+"/issue", &in, &in.Proof)
}

func (c *cli) accessIssue() *cobra.Command {
	return c.withJSON(command("issue ID", "Get a lease's one-time link, or its token", "keyvalet access issue REQUEST_ID", func(cmd *cobra.Command, args []string) error {
		raw, err := c.issue(cmd.Context(), args[0], lease.IssueInput{})
		return present(c, raw, err, func(i operator.Issued) { say("%s", cmp.Or(i.ShareURL, cmp.Or(i.Minted, &operator.Minted{}).Token)) })
	}))
}

// beginLease gets a run's token from a lease. The token ends with the run, and the lease goes on.
func (c *cli) beginLease(ctx context.Context, id string, request grant.Request) (*session, error) {
	leased, err := fetch[lease.View](ctx, c, http.MethodGet, at(requestsPath, id), nil)
	if err != nil {
		return nil, err
	}
	if leased.RecordType != lease.FromCredential {
		return nil, usage("the lease is of a secret to see, and not of a credential to use; get it with: keyvalet access issue %s", id)
	}
	var issued operator.Issued
	raw, err := c.issue(ctx, id, lease.IssueInput{Run: true, LockNetwork: request.LockNetwork})
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(raw, &issued); err != nil {
		return nil, err
	}
	return &session{Minted: *issued.Minted, client: c.client, issuance: at(at(requestsPath, id)+"/issuances", issued.IssuanceID)}, nil
}

func (c *cli) accessFactor() *cobra.Command {
	var in lease.FactorChange
	var phone string
	cmd := command("factor EMAIL", "Show or change a person's second factors", "keyvalet access factor name@example.com --phone +14155550123", func(cmd *cobra.Command, args []string) error {
		path := at(usersPath, args[0]) + "/factors"
		if cmd.Flags().Changed("phone") {
			in.Phone = &phone
		}
		if in.Phone == nil && in.TrustPasskey == "" && !in.Unlock {
			return show(c, cmd, http.MethodGet, path, nil, printFactors)
		}
		raw, err := c.proving(cmd.Context(), path, &in, &in.Proof)
		return present(c, raw, err, printFactors)
	})
	cmd.Flags().StringVar(&phone, "phone", "", "`NUMBER` for codes by SMS; an empty one removes it")
	cmd.Flags().StringVar(&in.TrustPasskey, "trust-passkey", "", "let the passkey `ID`, which they added themselves, count")
	cmd.Flags().BoolVar(&in.Unlock, "unlock", false, "forget their wrong answers")
	return c.withJSON(cmd)
}

func printFactors(f lease.Factors) {
	pairs := []string{"Phone", cmp.Or(f.Phone, "none"), "Locked", when(f.Locked, "yes")}
	for _, p := range f.Passkeys {
		pairs = append(pairs, "Passkey", p.ID+when(!p.Counts, " (for log-in only)"))
	}
	fields(pairs...)
}
