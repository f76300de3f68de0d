package route

import (
	"github.com/keyvalet/keyvalet/internal/api/wire"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// Group is a section of the document. Its routes fail in the same way.
type Group struct {
	tag, about string
	// otherwise is the shape of the body under any status that a route does not name.
	otherwise any
}

var (
	ownError  = fault.Error{}
	textError = Named{"TextError", Fields{"error": "", "hint?": "", "details?": Fields{"formErrors": []string{}, "fieldErrors": wire.FieldErrors{}}}}
)

// The groups.
var (
	Calls      = &Group{"calls", "Doors to an upstream. Its answers pass through, scrubbed, under any status.", Media{jsonType: OneOf{ownError, AnyJSON}, "*/*": nil}}
	Callers    = &Group{"callers", "What a program with a token may learn and ask for.", ownError}
	Vault      = &Group{"vault", "Credentials, operator secrets and the catalogue. No answer contains a secret.", ownError}
	Grants     = &Group{"grants", "Tokens, their limits and what they cost.", ownError}
	People     = &Group{"people", "People and their ways in. A person's id may be an email address, or `me`.", ownError}
	Access     = &Group{"access", "Records, and the requests and leases that govern them.", ownError}
	Consent    = &Group{"consent", "An app asks for a grant, and its owner decides.", OneOf{textError, ownError}}
	Chat       = &Group{"chat", "An app's call in OpenAI's form. The provider's own answer or error comes back.", Media{jsonType: OneOf{textError, AnyJSON}, "*/*": nil}}
	SignIn     = &Group{"signin", "An app's users sign in with their own AI account. Needs `--signin`.", OneOf{textError, ownError}}
	Relay      = &Group{"relay", "OpenAI's API for those who have signed in. Needs `--signin`.", OneOf{wire.OpenAIError{}, textError, ownError}}
	Apps       = &Group{"apps", "The relay's registered apps and its switch. Needs `--signin`.", ownError}
	Upkeep     = &Group{"upkeep", "Health, the audit log, keys and backups.", ownError}
	Pages      = &Group{"pages", "HTML for people. A redirect or an error may take a page's place, and each page defines its own forms' fields.", Media{"text/*": nil, jsonType: ownError}}
	preflights = &Group{"preflight", "A browser's question before a request from another site.", ownError}
)

// groups is in the order of the document.
var groups = []*Group{Calls, Callers, Vault, Grants, People, Access, Consent, Chat, SignIn, Relay, Apps, Upkeep, Pages, preflights}
