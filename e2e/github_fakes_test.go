package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/vektah/gqlparser/v2/ast"
	"github.com/vektah/gqlparser/v2/parser"
)

// fakeGitHubAPI poses as api.github.com for the holder of gitHubKey, who may do anything in acme/app and acme/secret.
//
// It runs GraphQL against a small graph, in which a field that is not set is null. The ids are R_app, PR_app_1, I_app_3,
// REF_app_main and so on. Pull request 1 goes from agent/x to main, 2 from agent/x to agent/y, and 4 from release to agent/y.
type fakeGitHubAPI struct {
	nodes map[string]object
	mu    sync.Mutex
	// changes has the names of the mutations that ran, and the method and path of each REST call that is not a GET.
	changes []string
}

// resolver is a field of the graph that takes arguments.
type resolver func(arguments object) (any, error)

// startGitHubAPI puts the fake behind a broker, and gives the broker a credential for it.
func startGitHubAPI(b *broker) *fakeGitHubAPI {
	api := &fakeGitHubAPI{nodes: map[string]object{"U_octo": {"__typename": "User", "id": "U_octo", "login": "octo"}}}
	api.addRepository("app")
	api.addRepository("secret")
	b.store("github", "github", gitHubKey)
	b.up.handle(api.serve)
	return api
}

func connection(nodes ...object) object {
	return object{"nodes": nodes, "totalCount": len(nodes), "issueCount": len(nodes), "pageInfo": object{"hasNextPage": false}}
}

func (api *fakeGitHubAPI) add(kind, id string, node object) object {
	node["__typename"], node["id"] = kind, id
	api.nodes[id] = node
	return node
}

func (api *fakeGitHubAPI) addRepository(name string) {
	owner, octo := object{"__typename": "Organization", "login": "acme"}, api.nodes["U_octo"]
	repo := api.add("Repository", "R_"+name, object{
		"name": name, "nameWithOwner": "acme/" + name, "owner": owner, "hasIssuesEnabled": true, "viewerPermission": "ADMIN",
		"mergeCommitAllowed": true, "assignableUsers": connection(octo), "suggestedActors": connection(octo),
	})
	for _, branch := range []string{"main", "agent/x"} {
		api.add("Ref", "REF_"+name+"_"+branch, object{"prefix": "refs/heads/", "name": branch, "repository": repo})
	}
	repo["defaultBranchRef"] = api.nodes["REF_"+name+"_main"]
	label := api.add("Label", "LA_"+name, object{"name": "bug", "repository": repo})
	repo["label"], repo["labels"] = label, connection(label)
	item := func(kind, prefix, route string, number int) object {
		return api.add(kind, fmt.Sprintf("%s_%s_%d", prefix, name, number), object{
			"number": number, "title": fmt.Sprintf("%s %d of %s", kind, number, name), "state": "OPEN", "author": octo, "repository": repo,
			"url": fmt.Sprintf("https://github.com/acme/%s/%s/%d", name, route, number), "comments": connection(),
		})
	}
	for number, branches := range map[int][2]string{1: {"agent/x", "main"}, 2: {"agent/x", "agent/y"}, 4: {"release", "agent/y"}} {
		pull := item("PullRequest", "PR", "pull", number)
		pull["headRefName"], pull["baseRefName"], pull["headRepository"], pull["headRepositoryOwner"] = branches[0], branches[1], repo, owner
		pull["mergeStateStatus"], pull["commits"] = "CLEAN", connection(object{"commit": object{"oid": strings.Repeat("a", 40)}})
	}
	// gh enables auto-merge only for a pull request that cannot be merged yet.
	blocked := item("PullRequest", "PR", "pull", 5)
	blocked["headRefName"], blocked["baseRefName"], blocked["mergeStateStatus"] = "agent/x", "main", "BLOCKED"
	repo["issues"] = connection(item("Issue", "I", "issues", 3))
	repo["pullRequests"] = resolver(func(arguments object) (any, error) {
		if arguments["headRefName"] != nil {
			return connection(), nil
		}
		return connection(api.nodes["PR_"+name+"_1"]), nil
	})
	numbered := resolver(func(arguments object) (any, error) {
		if issue := api.nodes[fmt.Sprintf("I_%s_%v", name, arguments["number"])]; issue != nil {
			return issue, nil
		}
		return api.node(fmt.Sprintf("PR_%s_%v", name, arguments["number"]))
	})
	repo["pullRequest"], repo["issue"], repo["issueOrPullRequest"] = numbered, numbered, numbered
}

func (api *fakeGitHubAPI) node(id any) (any, error) {
	if node := api.nodes[fmt.Sprint(id)]; node != nil {
		return node, nil
	}
	return nil, fmt.Errorf("no node has the id %v", id)
}

func (api *fakeGitHubAPI) note(change string) {
	api.mu.Lock()
	defer api.mu.Unlock()
	api.changes = append(api.changes, change)
}

// takeChanges returns the changes since it was last called.
func (api *fakeGitHubAPI) takeChanges() string {
	api.mu.Lock()
	defer api.mu.Unlock()
	changes := strings.Join(api.changes, " ")
	api.changes = nil
	return changes
}

func (api *fakeGitHubAPI) serve(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Header.Get("Authorization") != "Bearer "+gitHubKey:
		fakeJSON(w, 401, `{"message":"Bad credentials"}`)
	case r.UserAgent() == "":
		fakeJSON(w, 403, `{"message":"A User-Agent is required"}`)
	case r.URL.Path == "/graphql" && r.Method == http.MethodPost:
		data, err := api.run(r.Body)
		reply := object{"data": data}
		if err != nil {
			reply["errors"] = []object{{"message": err.Error()}}
		}
		fakeJSON(w, 200, string(must(json.Marshal(reply))))
	default:
		api.serveREST(w, r)
	}
}

// serveREST knows the two repositories, whose numeric ids are 1 and 2, and their pull requests. It accepts any other call.
func (api *fakeGitHubAPI) serveREST(w http.ResponseWriter, r *http.Request) {
	path := strings.NewReplacer("/repositories/1", "/repos/acme/app", "/repositories/2", "/repos/acme/secret").Replace(strings.ToLower(r.URL.Path))
	rest, inRepo := strings.CutPrefix(path, "/repos/acme/")
	name, rest, _ := strings.Cut(rest, "/")
	number, isPull := strings.CutPrefix(rest, "pulls/")
	pull := api.nodes["PR_"+name+"_"+number]
	switch {
	case r.Method != http.MethodGet:
		api.note(r.Method + " " + r.URL.Path)
		fakeJSON(w, 200, `{}`)
	case strings.HasPrefix(path, "/repositories/"), isPull && pull == nil:
		fakeJSON(w, 404, `{"message":"Not Found"}`)
	case isPull:
		fakeJSON(w, 200, fmt.Sprintf(`{"base":{"ref":%q},"head":{"ref":%q,"repo":{"full_name":"acme/%s"}}}`, pull["baseRefName"], pull["headRefName"], name))
	case inRepo && rest == "":
		fakeJSON(w, 200, `{"full_name":"acme/`+name+`","default_branch":"main"}`)
	default:
		fakeJSON(w, 200, `{}`)
	}
}

func (api *fakeGitHubAPI) queryRoot() object {
	return object{
		"viewer": api.nodes["U_octo"],
		"user":   api.nodes["U_octo"],
		"node":   resolver(func(arguments object) (any, error) { return api.node(arguments["id"]) }),
		"repository": resolver(func(arguments object) (any, error) {
			return api.node("R_" + strings.ToLower(fmt.Sprint(arguments["name"])))
		}),
		"search": resolver(func(arguments object) (any, error) {
			text, pattern := fmt.Sprint(arguments["query"]), "I_%s_3"
			if strings.Contains(text, ":pr") {
				pattern = "PR_%s_1"
			}
			var found []object
			for _, name := range []string{"app", "secret"} {
				if !strings.Contains(text, "repo:") || strings.Contains(text, "repo:acme/"+name) {
					found = append(found, api.nodes[fmt.Sprintf(pattern, name)])
				}
			}
			return connection(found...), nil
		}),
		// gh asks which features the server has, and sends larger queries if it has them.
		"__type": object{
			"fields":     []object{{"name": "isInMergeQueue"}, {"name": "checkRunCount"}, {"name": "event"}, {"name": "projectItems"}, {"name": "stateReason"}},
			"enumValues": []object{{"name": "ISSUE"}, {"name": "ISSUE_ADVANCED"}},
		},
	}
}

// mutation returns a mutation that checks the ids in its input, and notes that it ran.
func (api *fakeGitHubAPI) mutation(name string) resolver {
	return func(arguments object) (any, error) {
		in, _ := arguments["input"].(object)
		for _, field := range []string{"id", "repositoryId", "pullRequestId", "subjectId", "refId"} {
			if _, err := api.node(in[field]); in[field] != nil && err != nil {
				return nil, err
			}
		}
		api.note(name)
		comment := object{"node": object{"url": "https://github.com/acme/app/issues/3#issuecomment-1"}}
		return object{"pullRequest": api.nodes["PR_app_1"], "issue": api.nodes["I_app_3"], "commentEdge": comment}, nil
	}
}

func (api *fakeGitHubAPI) run(body io.Reader) (any, error) {
	var request struct {
		Query     string
		Variables object
	}
	if err := json.NewDecoder(body).Decode(&request); err != nil {
		return nil, err
	}
	document, err := parser.ParseQuery(&ast.Source{Input: request.Query})
	if err != nil || len(document.Operations) == 0 {
		return nil, fmt.Errorf("no operation was parsed: %w", err)
	}
	operation, root := document.Operations[0], api.queryRoot()
	if operation.Operation == ast.Mutation {
		for _, selection := range operation.SelectionSet {
			if field, ok := selection.(*ast.Field); ok {
				root[field.Name] = api.mutation(field.Name)
			}
		}
	}
	return execution{document, request.Variables}.value(root, operation.SelectionSet)
}

// execution is one GraphQL request that is being answered.
type execution struct {
	document  *ast.QueryDocument
	variables object
}

func (e execution) value(value any, selections ast.SelectionSet) (any, error) {
	switch v := value.(type) {
	case object:
		result := object{}
		return result, e.selectInto(result, v, selections)
	case []object:
		results := make([]object, len(v))
		for i := range v {
			results[i] = object{}
			if err := e.selectInto(results[i], v[i], selections); err != nil {
				return nil, err
			}
		}
		return results, nil
	}
	return value, nil
}

func (e execution) selectInto(result, node object, selections ast.SelectionSet) (err error) {
	for _, selection := range selections {
		switch s := selection.(type) {
		case *ast.InlineFragment:
			if isOfType(node, s.TypeCondition) {
				err = e.selectInto(result, node, s.SelectionSet)
			}
		case *ast.FragmentSpread:
			if fragment := e.document.Fragments.ForName(s.Name); isOfType(node, fragment.TypeCondition) {
				err = e.selectInto(result, node, fragment.SelectionSet)
			}
		case *ast.Field:
			result[s.Alias], err = e.field(node, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (e execution) field(node object, field *ast.Field) (_ any, err error) {
	value := node[field.Name]
	if resolve, ok := value.(resolver); ok {
		arguments := object{}
		for _, argument := range field.Arguments {
			arguments[argument.Name] = must(argument.Value.Value(e.variables))
		}
		if value, err = resolve(arguments); err != nil {
			return nil, err
		}
	}
	return e.value(value, field.SelectionSet)
}

func isOfType(node object, condition string) bool {
	kind, _ := node["__typename"].(string)
	return condition == kind || condition == "RepositoryNode" && slices.Contains([]string{"Issue", "PullRequest"}, kind)
}
