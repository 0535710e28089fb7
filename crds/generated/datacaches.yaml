# Generated from the types in crds/src. To update: UPDATE=1 cargo test -p datacache-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: datacaches.datacache.dev
spec:
  group: datacache.dev
  names:
    kind: DataCache
    plural: datacaches
    shortNames:
    - dcache
    singular: datacache
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.agents.ready
      name: Agents
      type: integer
    - jsonPath: .status.agents.desired
      name: Desired
      type: integer
    - jsonPath: .status.usage.hitPercent
      name: Hit%
      type: number
    - jsonPath: .status.endpoint
      name: Endpoint
      type: string
    - jsonPath: .status.usage.usedBytes
      name: Used
      priority: 1
      type: integer
    - jsonPath: .status.usage.capacityBytes
      name: Capacity
      priority: 1
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'A cache between query engines and S3: one agent on every selected node, behind one S3 endpoint.'
        properties:
          spec:
            description: 'A cache between query engines and S3: one agent on every selected node, behind one S3 endpoint.'
            properties:
              agent:
                default:
                  resources: {}
                description: Where and how the agent pods run.
                properties:
                  affinity:
                    description: The pods' affinity.
                    nullable: true
                    properties:
                      nodeAffinity:
                        description: Describes node affinity scheduling rules for the pod.
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node matches the corresponding matchExpressions; the node(s) with the highest sum are the most preferred.
                            items:
                              description: An empty preferred scheduling term matches all objects with implicit weight 0 (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                              properties:
                                preference:
                                  description: A node selector term, associated with the corresponding weight.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  description: Weight associated with matching the corresponding nodeSelectorTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to an update), the system may or may not try to eventually evict the pod from its node.
                            properties:
                              nodeSelectorTerms:
                                description: Required. A list of node selector terms. The terms are ORed.
                                items:
                                  description: A null or empty node selector term matches no objects. The requirements of them are ANDed. The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        description: Describes pod affinity scheduling rules (e.g. co-locate this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        description: Describes pod anti-affinity scheduling rules (e.g. avoid putting this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the anti-affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling anti-affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the anti-affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the anti-affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  env:
                    description: Variables for the agent's container and the query cache's, such as RUST_LOG or AWS_ROLE_ARN.
                    items:
                      description: EnvVar represents an environment variable present in a Container.
                      properties:
                        name:
                          description: Name of the environment variable. Must be a C_IDENTIFIER.
                          type: string
                        value:
                          description: 'Variable references $(VAR_NAME) are expanded using the previously defined environment variables in the container and any service environment variables. If a variable cannot be resolved, the reference in the input string will be unchanged. Double $$ are reduced to a single $, which allows for escaping the $(VAR_NAME) syntax: i.e. "$$(VAR_NAME)" will produce the string literal "$(VAR_NAME)". Escaped references will never be expanded, regardless of whether the variable exists or not. Defaults to "".'
                          type: string
                        valueFrom:
                          description: Source for the environment variable's value. Cannot be used if value is not empty.
                          properties:
                            configMapKeyRef:
                              description: Selects a key of a ConfigMap.
                              properties:
                                key:
                                  description: The key to select.
                                  type: string
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                                optional:
                                  description: Specify whether the ConfigMap or its key must be defined
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                            fieldRef:
                              description: 'Selects a field of the pod: supports metadata.name, metadata.namespace, `metadata.labels[''<KEY>'']`, `metadata.annotations[''<KEY>'']`, spec.nodeName, spec.serviceAccountName, status.hostIP, status.podIP, status.podIPs.'
                              properties:
                                apiVersion:
                                  description: Version of the schema the FieldPath is written in terms of, defaults to "v1".
                                  type: string
                                fieldPath:
                                  description: Path of the field to select in the specified API version.
                                  type: string
                              required:
                              - fieldPath
                              type: object
                            resourceFieldRef:
                              description: 'Selects a resource of the container: only resources limits and requests (limits.cpu, limits.memory, limits.ephemeral-storage, requests.cpu, requests.memory and requests.ephemeral-storage) are currently supported.'
                              properties:
                                containerName:
                                  description: 'Container name: required for volumes, optional for env vars'
                                  type: string
                                divisor:
                                  description: Specifies the output format of the exposed resources, defaults to "1"
                                  nullable: true
                                  x-kubernetes-int-or-string: true
                                resource:
                                  description: 'Required: resource to select'
                                  type: string
                              required:
                              - resource
                              type: object
                            secretKeyRef:
                              description: Selects a key of a secret in the pod's namespace
                              properties:
                                key:
                                  description: The key of the secret to select from.  Must be a valid secret key.
                                  type: string
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                                optional:
                                  description: Specify whether the Secret or its key must be defined
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                          type: object
                      required:
                      - name
                      type: object
                    maxItems: 64
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                    x-kubernetes-validations:
                    - message: each name must not be NODE_NAME or start with DATACACHE_, as the operator sets those
                      rule: self.all(v, v.name != 'NODE_NAME' && !v.name.startsWith('DATACACHE_'))
                  image:
                    description: The agent's image. Omit it to use the operator's.
                    nullable: true
                    type: string
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Run only on nodes with these labels.
                    type: object
                  podAnnotations:
                    additionalProperties:
                      type: string
                    description: Annotations to add to the pods.
                    type: object
                  podLabels:
                    additionalProperties:
                      type: string
                    description: Labels to add to the pods.
                    type: object
                  podSecurityContext:
                    description: The same for the pods' security context, such as runAsUser and fsGroup.
                    nullable: true
                    properties:
                      appArmorProfile:
                        description: appArmorProfile is the AppArmor options to use by the containers in this pod. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          localhostProfile:
                            description: localhostProfile indicates a profile loaded on the node that should be used. The profile must be preconfigured on the node to work. Must match the loaded name of the profile. Must be set if and only if type is "Localhost".
                            type: string
                          type:
                            description: |-
                              type indicates which kind of AppArmor profile will be applied. Valid options are:
                                Localhost - a profile pre-loaded on the node.
                                RuntimeDefault - the container runtime's default profile.
                                Unconfined - no AppArmor enforcement.
                            type: string
                        required:
                        - type
                        type: object
                      fsGroup:
                        description: |-
                          A special supplemental group that applies to all containers in a pod. Some volume types allow the Kubelet to change the ownership of that volume to be owned by the pod:

                          1. The owning GID will be the FSGroup 2. The setgid bit is set (new files created in the volume will be owned by FSGroup) 3. The permission bits are OR'd with rw-rw----

                          If unset, the Kubelet will not modify the ownership and permissions of any volume. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      fsGroupChangePolicy:
                        description: 'fsGroupChangePolicy defines behavior of changing ownership and permission of the volume before being exposed inside Pod. This field will only apply to volume types which support fsGroup based ownership(and permissions). It will have no effect on ephemeral volume types such as: secret, configmaps and emptydir. Valid values are "OnRootMismatch" and "Always". If not specified, "Always" is used. Note that this field cannot be set when spec.os.name is windows.'
                        type: string
                      runAsGroup:
                        description: The GID to run the entrypoint of the container process. Uses runtime default if unset. May also be set in SecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence for that container. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      runAsNonRoot:
                        description: Indicates that the container must run as a non-root user. If true, the Kubelet will validate the image at runtime to ensure that it does not run as UID 0 (root) and fail to start the container if it does. If unset or false, no such validation will be performed. May also be set in SecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence.
                        type: boolean
                      runAsUser:
                        description: The UID to run the entrypoint of the container process. Defaults to user specified in image metadata if unspecified. May also be set in SecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence for that container. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      seLinuxChangePolicy:
                        description: |-
                          seLinuxChangePolicy defines how the container's SELinux label is applied to all volumes used by the Pod. It has no effect on nodes that do not support SELinux or to volumes does not support SELinux. Valid values are "MountOption" and "Recursive".

                          "Recursive" means relabeling of all files on all Pod volumes by the container runtime. This may be slow for large volumes, but allows mixing privileged and unprivileged Pods sharing the same volume on the same node.

                          "MountOption" mounts all eligible Pod volumes with `-o context` mount option. This requires all Pods that share the same volume to use the same SELinux label. It is not possible to share the same volume among privileged and unprivileged Pods. Eligible volumes are in-tree FibreChannel and iSCSI volumes, and all CSI volumes whose CSI driver announces SELinux support by setting spec.seLinuxMount: true in their CSIDriver instance. Other volumes are always re-labelled recursively. "MountOption" value is allowed only when SELinuxMount feature gate is enabled.

                          If not specified and SELinuxMount feature gate is enabled, "MountOption" is used. If not specified and SELinuxMount feature gate is disabled, "MountOption" is used for ReadWriteOncePod volumes and "Recursive" for all other volumes.

                          This field affects only Pods that have SELinux label set, either in PodSecurityContext or in SecurityContext of all containers.

                          All Pods that use the same volume should use the same seLinuxChangePolicy, otherwise some pods can get stuck in ContainerCreating state. Note that this field cannot be set when spec.os.name is windows.
                        type: string
                      seLinuxOptions:
                        description: The SELinux context to be applied to all containers. If unspecified, the container runtime will allocate a random SELinux context for each container.  May also be set in SecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence for that container. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          level:
                            description: Level is SELinux level label that applies to the container.
                            type: string
                          role:
                            description: Role is a SELinux role label that applies to the container.
                            type: string
                          type:
                            description: Type is a SELinux type label that applies to the container.
                            type: string
                          user:
                            description: User is a SELinux user label that applies to the container.
                            type: string
                        type: object
                      seccompProfile:
                        description: The seccomp options to use by the containers in this pod. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          localhostProfile:
                            description: localhostProfile indicates a profile defined in a file on the node should be used. The profile must be preconfigured on the node to work. Must be a descending path, relative to the kubelet's configured seccomp profile location. Must be set if type is "Localhost". Must NOT be set for any other type.
                            type: string
                          type:
                            description: |-
                              type indicates which kind of seccomp profile will be applied. Valid options are:

                              Localhost - a profile defined in a file on the node should be used. RuntimeDefault - the container runtime default profile should be used. Unconfined - no profile should be applied.
                            type: string
                        required:
                        - type
                        type: object
                      supplementalGroups:
                        description: A list of groups applied to the first process run in each container, in addition to the container's primary GID and fsGroup (if specified).  If the SupplementalGroupsPolicy feature is enabled, the supplementalGroupsPolicy field determines whether these are in addition to or instead of any group memberships defined in the container image. If unspecified, no additional groups are added, though group memberships defined in the container image may still be used, depending on the supplementalGroupsPolicy field. Note that this field cannot be set when spec.os.name is windows.
                        items:
                          format: int64
                          type: integer
                        type: array
                      supplementalGroupsPolicy:
                        description: Defines how supplemental groups of the first container processes are calculated. Valid values are "Merge" and "Strict". If not specified, "Merge" is used. (Alpha) Using the field requires the SupplementalGroupsPolicy feature gate to be enabled and the container runtime must implement support for this feature. Note that this field cannot be set when spec.os.name is windows.
                        type: string
                      sysctls:
                        description: Sysctls hold a list of namespaced sysctls used for the pod. Pods with unsupported sysctls (by the container runtime) might fail to launch. Note that this field cannot be set when spec.os.name is windows.
                        items:
                          description: Sysctl defines a kernel parameter to be set
                          properties:
                            name:
                              description: Name of a property to set
                              type: string
                            value:
                              description: Value of a property to set
                              type: string
                          required:
                          - name
                          - value
                          type: object
                        type: array
                      windowsOptions:
                        description: The Windows specific settings applied to all containers. If unspecified, the options within a container's SecurityContext will be used. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence. Note that this field cannot be set when spec.os.name is linux.
                        properties:
                          gmsaCredentialSpec:
                            description: GMSACredentialSpec is where the GMSA admission webhook (https://github.com/kubernetes-sigs/windows-gmsa) inlines the contents of the GMSA credential spec named by the GMSACredentialSpecName field.
                            type: string
                          gmsaCredentialSpecName:
                            description: GMSACredentialSpecName is the name of the GMSA credential spec to use.
                            type: string
                          hostProcess:
                            description: HostProcess determines if a container should be run as a 'Host Process' container. All of a Pod's containers must have the same effective HostProcess value (it is not allowed to have a mix of HostProcess containers and non-HostProcess containers). In addition, if HostProcess is true then HostNetwork must also be set to true.
                            type: boolean
                          runAsUserName:
                            description: The UserName in Windows to run the entrypoint of the container process. Defaults to the user specified in image metadata if unspecified. May also be set in PodSecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence.
                            type: string
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: 'must stay within Pod Security''s restricted level: no root, no privilege, no added capability, no unconfined profile and no unsafe sysctl'
                      rule: (!has(self.runAsUser) || self.runAsUser > 0) && (!has(self.runAsNonRoot) || self.runAsNonRoot)
                  priorityClassName:
                    description: The pods' priority class. Omit it for the chart's, which is above ordinary pods.
                    nullable: true
                    type: string
                  resources:
                    default: {}
                    description: The agent container's resources.
                    properties:
                      limits:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: |-
                          Where unset, memory is 2Gi, doubled until the page cache and 256Mi take at most three
                          quarters of it.
                        type: object
                      requests:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: |-
                          Where unset, cpu is 100m, and memory is the limit that is given, or else half of the default
                          limit.
                        type: object
                    type: object
                  securityContext:
                    description: |-
                      Fields to set in the security context of the agent's container and the query cache's. They
                      must stay within Pod Security's restricted level.
                    nullable: true
                    properties:
                      allowPrivilegeEscalation:
                        description: 'AllowPrivilegeEscalation controls whether a process can gain more privileges than its parent process. This bool directly controls if the no_new_privs flag will be set on the container process. AllowPrivilegeEscalation is true always when the container is: 1) run as Privileged 2) has CAP_SYS_ADMIN Note that this field cannot be set when spec.os.name is windows.'
                        type: boolean
                      appArmorProfile:
                        description: appArmorProfile is the AppArmor options to use by this container. If set, this profile overrides the pod's appArmorProfile. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          localhostProfile:
                            description: localhostProfile indicates a profile loaded on the node that should be used. The profile must be preconfigured on the node to work. Must match the loaded name of the profile. Must be set if and only if type is "Localhost".
                            type: string
                          type:
                            description: |-
                              type indicates which kind of AppArmor profile will be applied. Valid options are:
                                Localhost - a profile pre-loaded on the node.
                                RuntimeDefault - the container runtime's default profile.
                                Unconfined - no AppArmor enforcement.
                            type: string
                        required:
                        - type
                        type: object
                      capabilities:
                        description: The capabilities to add/drop when running containers. Defaults to the default set of capabilities granted by the container runtime. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          add:
                            description: Added capabilities
                            items:
                              type: string
                            type: array
                          drop:
                            description: Removed capabilities
                            items:
                              type: string
                            type: array
                        type: object
                      privileged:
                        description: Run container in privileged mode. Processes in privileged containers are essentially equivalent to root on the host. Defaults to false. Note that this field cannot be set when spec.os.name is windows.
                        type: boolean
                      procMount:
                        description: procMount denotes the type of proc mount to use for the containers. The default value is Default which uses the container runtime defaults for readonly paths and masked paths. This requires the ProcMountType feature flag to be enabled. Note that this field cannot be set when spec.os.name is windows.
                        type: string
                      readOnlyRootFilesystem:
                        description: Whether this container has a read-only root filesystem. Default is false. Note that this field cannot be set when spec.os.name is windows.
                        type: boolean
                      runAsGroup:
                        description: The GID to run the entrypoint of the container process. Uses runtime default if unset. May also be set in PodSecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      runAsNonRoot:
                        description: Indicates that the container must run as a non-root user. If true, the Kubelet will validate the image at runtime to ensure that it does not run as UID 0 (root) and fail to start the container if it does. If unset or false, no such validation will be performed. May also be set in PodSecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence.
                        type: boolean
                      runAsUser:
                        description: The UID to run the entrypoint of the container process. Defaults to user specified in image metadata if unspecified. May also be set in PodSecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      seLinuxOptions:
                        description: The SELinux context to be applied to the container. If unspecified, the container runtime will allocate a random SELinux context for each container.  May also be set in PodSecurityContext.  If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          level:
                            description: Level is SELinux level label that applies to the container.
                            type: string
                          role:
                            description: Role is a SELinux role label that applies to the container.
                            type: string
                          type:
                            description: Type is a SELinux type label that applies to the container.
                            type: string
                          user:
                            description: User is a SELinux user label that applies to the container.
                            type: string
                        type: object
                      seccompProfile:
                        description: The seccomp options to use by this container. If seccomp options are provided at both the pod & container level, the container options override the pod options. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          localhostProfile:
                            description: localhostProfile indicates a profile defined in a file on the node should be used. The profile must be preconfigured on the node to work. Must be a descending path, relative to the kubelet's configured seccomp profile location. Must be set if type is "Localhost". Must NOT be set for any other type.
                            type: string
                          type:
                            description: |-
                              type indicates which kind of seccomp profile will be applied. Valid options are:

                              Localhost - a profile defined in a file on the node should be used. RuntimeDefault - the container runtime default profile should be used. Unconfined - no profile should be applied.
                            type: string
                        required:
                        - type
                        type: object
                      windowsOptions:
                        description: The Windows specific settings applied to all containers. If unspecified, the options from the PodSecurityContext will be used. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence. Note that this field cannot be set when spec.os.name is linux.
                        properties:
                          gmsaCredentialSpec:
                            description: GMSACredentialSpec is where the GMSA admission webhook (https://github.com/kubernetes-sigs/windows-gmsa) inlines the contents of the GMSA credential spec named by the GMSACredentialSpecName field.
                            type: string
                          gmsaCredentialSpecName:
                            description: GMSACredentialSpecName is the name of the GMSA credential spec to use.
                            type: string
                          hostProcess:
                            description: HostProcess determines if a container should be run as a 'Host Process' container. All of a Pod's containers must have the same effective HostProcess value (it is not allowed to have a mix of HostProcess containers and non-HostProcess containers). In addition, if HostProcess is true then HostNetwork must also be set to true.
                            type: boolean
                          runAsUserName:
                            description: The UserName in Windows to run the entrypoint of the container process. Defaults to the user specified in image metadata if unspecified. May also be set in PodSecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence.
                            type: string
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: 'must stay within Pod Security''s restricted level: no root, no privilege, no added capability, no unconfined profile and no unsafe sysctl'
                      rule: (!has(self.runAsUser) || self.runAsUser > 0) && (!has(self.runAsNonRoot) || self.runAsNonRoot)
                    - message: 'must stay within Pod Security''s restricted level: no root, no privilege, no added capability, no unconfined profile and no unsafe sysctl'
                      rule: (!has(self.privileged) || !self.privileged) && (!has(self.allowPrivilegeEscalation) || !self.allowPrivilegeEscalation)
                  serviceAccountName:
                    description: |-
                      An existing ServiceAccount, such as one bound to an IAM role. Omit it, and the operator
                      makes one.
                    nullable: true
                    type: string
                  tolerations:
                    description: The pods' tolerations.
                    items:
                      description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                          type: string
                        tolerationSeconds:
                          description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                type: object
              audit:
                default:
                  enabled: false
                description: A record of who asked for what.
                properties:
                  enabled:
                    default: false
                    description: |-
                      When true, the agents and the query cache write a line of JSON to their standard output for
                      each request, whether or not it is allowed.
                    type: boolean
                type: object
              blockCache:
                default:
                  autoScale:
                    enabled: true
                    expandAfter: 2h
                    interval: 10s
                    minSize: 0
                  blockSize: 1Mi
                  clearOnStart: false
                  disks:
                  - path: /var/lib/datacache
                    size: 100%
                  enabled: true
                  evictAhead:
                    enabled: true
                    startPercent: 88
                    stopPercent: 85
                  evictionPolicy: Adaptive
                  fill: Async
                  ioAdaptor: true
                  queues:
                    disposable: 5
                    index: 5
                    normal: 40
                    ttl: 50
                description: The disk tier.
                properties:
                  autoScale:
                    default:
                      enabled: true
                      expandAfter: 2h
                      interval: 10s
                      minSize: 0
                    description: |-
                      Fits the capacity to what others leave free on each file system. Levels are percentages of the
                      file system.
                    properties:
                      enabled:
                        default: true
                        description: When false, a disk keeps its size until its file system is 99% full.
                        type: boolean
                      expandAfter:
                        default: 2h
                        description: How long the file system must stay below lowPercent before the cache grows.
                        maxLength: 32
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                          rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                      highPercent:
                        description: |-
                          Above this the cache shrinks at once. Unset, it is 90, and 80 on the kubelet's own file
                          system.
                        format: int32
                        maximum: 100.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      interval:
                        default: 10s
                        description: How often the levels are checked. While the cache itself grows, that is every second.
                        maxLength: 32
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                          rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                      lowPercent:
                        description: Below this a full cache grows. Unset, it is 60, and 50 on the kubelet's own file system.
                        format: int32
                        maximum: 100.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      minSize:
                        default: 0
                        description: A disk whose capacity would be less than this is emptied, until there is room again.
                        maxLength: 32
                        nullable: true
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
                      safePercent:
                        description: |-
                          The level that the cache shrinks and grows to. Unset, it is 80, and 70 on the kubelet's own
                          file system.
                        format: int32
                        maximum: 100.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - message: must have lowPercent < safePercent < highPercent, where unset levels are 60, 80 and 90
                      rule: '(has(self.lowPercent) ? self.lowPercent : 60) < (has(self.safePercent) ? self.safePercent : 80) && (has(self.safePercent) ? self.safePercent : 80) < (has(self.highPercent) ? self.highPercent : 90)'
                  blockSize:
                    default: 1Mi
                    description: |-
                      The unit in which objects are fetched and stored, from 64Ki to 16Mi. After a change,
                      everything is fetched again.
                    maxLength: 32
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be from 64Ki to 16Mi
                      rule: 'type(self) == int ? self >= 65536 && self <= 16777216 : isQuantity(self) && !quantity(self).isLessThan(quantity(''64Ki'')) && !quantity(self).isGreaterThan(quantity(''16Mi''))'
                  clearOnStart:
                    default: false
                    description: When true, an agent empties its disks each time that it starts.
                    type: boolean
                  disks:
                    default:
                    - path: /var/lib/datacache
                      size: 100%
                    description: Where to keep blocks on each node. Any change but that of a size restarts the agents.
                    items:
                      description: A directory on each node, or a volume for each pod. Give one of path, claim and emptyDir.
                      properties:
                        claim:
                          description: 'A generic ephemeral volume: each pod gets a new PersistentVolumeClaim, which goes with it.'
                          nullable: true
                          properties:
                            storage:
                              description: The size to claim, which is at least 32Mi. The cache stays within it on a larger volume.
                              maxLength: 32
                              minimum: 0.0
                              pattern: ^(512Mi|10G|1073741824|50%|[0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$
                              x-kubernetes-int-or-string: true
                            storageClassName:
                              description: The StorageClass. Omit it for the cluster's default.
                              maxLength: 253
                              nullable: true
                              type: string
                          required:
                          - storage
                          type: object
                        emptyDir:
                          description: A directory on the kubelet's file system, which goes with the pod.
                          nullable: true
                          properties:
                            sizeLimit:
                              description: The volume's limit, which is at least 32Mi. The cache stays below it. Omit it for none.
                              maxLength: 32
                              minimum: 0.0
                              nullable: true
                              pattern: ^(512Mi|10G|1073741824|50%|[0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$
                              x-kubernetes-int-or-string: true
                          type: object
                        path:
                          description: |-
                            An absolute path on the node, under one of the operator's allowedHostPaths. The agent keeps
                            to a subdirectory of its own, which outlasts its pod.
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: must be an absolute path without ..
                            rule: self.startsWith('/')
                        size:
                          default: 100%
                          description: |-
                            The most that the cache stores here: a quantity, or a percentage of the file system or the
                            volume. autoScale may allow less.
                          maxLength: 32
                          minimum: 0.0
                          nullable: true
                          pattern: ^(512Mi|10G|1073741824|50%|[0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$
                          x-kubernetes-int-or-string: true
                      type: object
                      x-kubernetes-validations:
                      - message: must have exactly one of path, claim and emptyDir
                        rule: '[has(self.path), has(self.claim), has(self.emptyDir)].exists_one(given, given)'
                    maxItems: 32
                    minItems: 1
                    type: array
                    x-kubernetes-validations:
                    - message: each path must differ from the other disks' paths
                      reason: FieldValueDuplicate
                      rule: self.all(a, !has(a.path) || self.exists_one(b, has(b.path) && b.path == a.path))
                  enabled:
                    default: true
                    description: When false, nothing is cached on disk, and the pods have no volume for it.
                    type: boolean
                  evictAhead:
                    default:
                      enabled: true
                      startPercent: 88
                      stopPercent: 85
                    description: Makes room in the background, so that fills do not wait for evictions.
                    properties:
                      enabled:
                        default: true
                        description: When false, blocks are evicted only when the cache is full.
                        type: boolean
                      startPercent:
                        default: 88
                        description: Eviction starts above this share of the capacity.
                        format: int32
                        maximum: 100.0
                        minimum: 1.0
                        type: integer
                      stopPercent:
                        default: 85
                        description: It stops at this share.
                        format: int32
                        maximum: 100.0
                        minimum: 1.0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - message: stopPercent must be below startPercent
                      rule: self.stopPercent < self.startPercent
                  evictionPolicy:
                    default: Adaptive
                    description: |-
                      Which block of the normal and index queues goes first. Adaptive keeps what is read again,
                      whatever scans and loops pass through. SLRU protects up to 65% that was read twice. LRU keeps
                      what was read last.
                    enum:
                    - Adaptive
                    - SLRU
                    - LRU
                    type: string
                  fill:
                    default: Async
                    description: |-
                      When a missed block is written to disk. With Async a reply does not wait for the write. With
                      Sync a reply ends only when its blocks are stored.
                    enum:
                    - Async
                    - Sync
                    type: string
                  ioAdaptor:
                    default: true
                    description: When true, hits go to the origin while a disk would take longer.
                    type: boolean
                  queues:
                    default:
                      disposable: 5
                      index: 5
                      normal: 40
                      ttl: 50
                    description: Each queue's share of a full cache, in percent. Any queue may use free space.
                    properties:
                      disposable:
                        default: 5
                        description: For data that is not expected to be read again.
                        format: int32
                        maximum: 100.0
                        minimum: 0.0
                        type: integer
                      index:
                        default: 5
                        description: |-
                          For the footers and page indexes of Parquet and ORC files, and the metadata of table
                          formats.
                        format: int32
                        maximum: 100.0
                        minimum: 0.0
                        type: integer
                      normal:
                        default: 40
                        description: For all other data.
                        format: int32
                        maximum: 100.0
                        minimum: 0.0
                        type: integer
                      ttl:
                        default: 50
                        description: For data that is within its table's ttl.
                        format: int32
                        maximum: 100.0
                        minimum: 0.0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - message: the four shares must total 100
                      rule: self.ttl + self.normal + self.index + self.disposable == 100
                type: object
              catalogs:
                description: Where tables are looked up by name.
                items:
                  description: A service that knows where tables are, and which of their snapshots is current.
                  properties:
                    hive:
                      description: A Hive metastore of version 2.3 or later, without Kerberos.
                      nullable: true
                      properties:
                        uri:
                          description: thrift://HOST:PORT. Several, with commas between them, are tried in turn.
                          maxLength: 1024
                          pattern: ^thrift://
                          type: string
                      required:
                      - uri
                      type: object
                    iceberg:
                      description: An Iceberg REST catalog.
                      nullable: true
                      properties:
                        caSecret:
                          description: A Secret whose ca.crt holds the authorities to trust, in place of the system's.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        credentialsSecret:
                          description: |-
                            A Secret with clientId and clientSecret for OAuth2, or with a bearer token as token. Omit it
                            for a catalog that asks for none.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        oauth2ServerUri:
                          description: |-
                            Where the client's credentials are exchanged for a token. Omit it for the catalog's own
                            /v1/oauth/tokens.
                          maxLength: 300
                          nullable: true
                          type: string
                        scope:
                          description: The scope to ask for. Unset it is catalog.
                          maxLength: 300
                          nullable: true
                          type: string
                        uri:
                          description: The URL that /v1 follows, such as https://catalog/api.
                          maxLength: 300
                          type: string
                        warehouse:
                          description: The warehouse to ask for. Omit it for the catalog's default.
                          maxLength: 1024
                          nullable: true
                          type: string
                      required:
                      - uri
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .uri
                        message: must be an http:// or https:// URL, with no query or user
                        rule: self.uri.matches('^https?://[^?#@ ]+$')
                    name:
                      description: Names the catalog in tables and WarmUpJobs.
                      maxLength: 63
                      pattern: ^[-_A-Za-z0-9]+$
                      type: string
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: must have exactly one of iceberg and hive
                    rule: has(self.iceberg) != has(self.hive)
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              clientEndpoint:
                default: Auto
                description: |-
                  What AWS_ENDPOINT_URL holds in the Secrets that the operator makes. Name is the Service's name.
                  Address is its cluster IP, which makes every SDK use paths. Auto is the name, unless there is no
                  TLS and the client may use a bucket that gets no DNS name, as with s3:// or a dot in its name.
                enum:
                - Auto
                - Name
                - Address
                type: string
              clients:
                description: Who may use the endpoint, and for what.
                items:
                  description: One pair of keys, some ServiceAccounts, or everyone without keys, and what they may do.
                  properties:
                    anonymous:
                      default: false
                      description: |-
                        When true, this client has no keys, and is whoever sends a request without a signature. It
                        can only read.
                      type: boolean
                    manageBuckets:
                      default: false
                      description: |-
                        The client may also set ACLs where it may write, and create, delete and configure buckets
                        that it may write to as a whole.
                      type: boolean
                    name:
                      description: Names the client in logs and errors.
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: must be at most 63 lower-case letters, digits and dashes
                        rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                    populate:
                      default: Auto
                      description: |-
                        Whether misses and writes are cached. Auto caches them, but treats a full scan as Disposable.
                        Always does not. Disposable caches them in the disposable queue. Of a client's, a table's and a
                        request's setting, Never wins over Disposable, that over Always, and that over Auto.
                      enum:
                      - Auto
                      - Always
                      - Disposable
                      - Never
                      type: string
                    queryQuotaPercent:
                      default: 100
                      description: |-
                        How much of the cache one query may fill, before it replaces its own oldest blocks.
                        Requests without an x-datacache-query header have no quota.
                      format: int32
                      maximum: 100.0
                      minimum: 1.0
                      type: integer
                    read:
                      description: The client may get, head and list under these locations. s3:// is every bucket.
                      items:
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be s3://BUCKET/, s3://BUCKET/PREFIX/ or s3:// for every bucket, without wildcards
                          rule: self.matches('^s3[an]?://[^*]*$')
                      maxItems: 64
                      type: array
                    secret:
                      description: |-
                        A Secret with the client's AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Omit it, and the
                        operator makes the Secret CACHE-CLIENT, which also holds AWS_ENDPOINT_URL and AWS_REGION.
                      maxLength: 253
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                        rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                    serviceAccounts:
                      description: |-
                        NAMESPACE/NAME or NAMESPACE/*. Pods with these ServiceAccounts get temporary keys for this
                        client. The operator then makes no Secret for it, but keeps one that it has made.
                      items:
                        maxLength: 317
                        pattern: ^[a-z0-9][-a-z0-9]*/([*]|[a-z0-9][-.a-z0-9]*)$
                        type: string
                      maxItems: 64
                      type: array
                    write:
                      description: The client may put, copy and delete under these locations.
                      items:
                        maxLength: 1024
                        type: string
                        x-kubernetes-validations:
                        - message: must be s3://BUCKET/, s3://BUCKET/PREFIX/ or s3:// for every bucket, without wildcards
                          rule: self.matches('^s3[an]?://[^*]*$')
                      maxItems: 64
                      type: array
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: anonymous cannot be combined with secret, write or manageBuckets
                    rule: '!self.anonymous || !has(self.secret) && !self.manageBuckets && (!has(self.write) || self.write.size() == 0)'
                  - message: anonymous cannot be combined with serviceAccounts
                    rule: '!self.anonymous || !has(self.serviceAccounts)'
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
                x-kubernetes-validations:
                - message: at most one client may be anonymous
                  rule: self.filter(c, has(c.anonymous) && c.anonymous).size() <= 1
              consistency:
                default:
                  listingStaleness: 0s
                  maxStaleness: 10s
                  staleIfError: 0s
                description: |-
                  How soon changes that bypass the cache become visible through it. A write through any agent is
                  visible through all of them at once.
                properties:
                  listingStaleness:
                    default: 0s
                    description: |-
                      How long an agent may repeat a listing. Listings stay exact wherever all writers use this
                      cache. Files that others add stay hidden that long. Commit logs are always listed anew.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  maxStaleness:
                    default: 10s
                    description: |-
                      How long an agent trusts what the origin last said of an object. 0s asks the origin on every
                      read.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  staleIfError:
                    default: 0s
                    description: |-
                      How much longer than maxStaleness an agent serves what it has cached while the origin is
                      down.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                type: object
              domains:
                description: |-
                  Other names by which clients reach the cache, such as an ingress's. BUCKET.DOMAIN then names
                  a bucket. Add :PORT where an ingress drops that port from Host. The Service's own names need
                  no entry.
                items:
                  maxLength: 259
                  type: string
                maxItems: 32
                type: array
                x-kubernetes-validations:
                - message: each entry must be a host name in lower case, or NAME:PORT, with no scheme, path or wildcard
                  rule: self.all(d, d.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?(:[0-9]{1,5})?$'))
              enabled:
                default: true
                description: |-
                  When false, every request passes through to the origin. Signatures and grants are still
                  checked.
                type: boolean
              hotspots:
                default:
                  interval: 1m
                description: The tables that are read most, in the status.
                properties:
                  interval:
                    default: 1m
                    description: How often the list is renewed.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                type: object
              nodeOverrides:
                description: Other sizes for some nodes. The first entry that selects a node applies to it.
                items:
                  description: Other sizes for some nodes.
                  properties:
                    diskSize:
                      description: In place of the size of each of blockCache.disks.
                      maxLength: 32
                      minimum: 0.0
                      nullable: true
                      pattern: ^(512Mi|10G|1073741824|50%|[0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$
                      x-kubernetes-int-or-string: true
                    nodeSelector:
                      additionalProperties:
                        type: string
                      description: The labels that a node must have. Outside a cluster a node has one, kubernetes.io/hostname.
                      maxProperties: 16
                      minProperties: 1
                      type: object
                    pageCacheSize:
                      description: In place of pageCache.size.
                      maxLength: 32
                      minimum: 0.0
                      nullable: true
                      pattern: ^(512Mi|10G|1073741824|50%|[0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$
                      x-kubernetes-int-or-string: true
                  required:
                  - nodeSelector
                  type: object
                maxItems: 64
                type: array
              origin:
                default:
                  addressing: Auto
                  anonymous: false
                  dualStack: false
                  fips: false
                  region: us-east-1
                  requesterPays: false
                description: The S3 service that holds the data.
                properties:
                  addressing:
                    default: Auto
                    description: |-
                      Where a request to the origin names its bucket: in the Path, or in the Host. Auto is the host
                      for AWS and for the stores that are known to insist on it, and the path for any other endpoint.
                    enum:
                    - Auto
                    - Path
                    - Host
                    type: string
                  anonymous:
                    default: false
                    description: When true, the agents sign nothing and look for no credentials, as public buckets allow.
                    type: boolean
                  caSecret:
                    description: |-
                      A Secret whose ca.crt holds the authorities to trust for an HTTPS origin, in place of the
                      system's.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                      rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                  credentialsSecret:
                    description: |-
                      A Secret with the AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the origin, and
                      AWS_SESSION_TOKEN if they are temporary. Omit it to use the AWS SDK's chain, which includes
                      IRSA and Pod Identity.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                      rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                  dualStack:
                    default: false
                    description: When true, the agents use AWS's endpoints that also have IPv6 addresses.
                    type: boolean
                  endpoint:
                    description: The URL of an S3-compatible service, such as http://s3.storage:8333. Omit it for AWS S3.
                    maxLength: 300
                    nullable: true
                    type: string
                  fips:
                    default: false
                    description: When true, the agents use AWS's FIPS endpoints.
                    type: boolean
                  proxy:
                    description: |-
                      A forward proxy for the origin and for AWS STS, such as http://proxy.corp:3128. HTTPS goes
                      through it with CONNECT. Omit it for none.
                    maxLength: 300
                    nullable: true
                    type: string
                  proxySecret:
                    description: A Secret with the username and password for the proxy.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                      rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                  region:
                    default: us-east-1
                    description: |-
                      The region that requests to the origin are signed for. A bucket in another region is found
                      and remembered.
                    maxLength: 63
                    type: string
                    x-kubernetes-validations:
                    - message: must be a region name such as us-east-1
                      rule: self.matches('^[A-Za-z0-9_-]+$')
                  requesterPays:
                    default: false
                    description: When true, the origin's account agrees to pay for requests to requester-pays buckets.
                    type: boolean
                type: object
                x-kubernetes-validations:
                - fieldPath: .endpoint
                  message: must be http://HOST[:PORT] or https://HOST[:PORT], with no path or user
                  rule: '!has(self.endpoint) || self.endpoint.matches(''^https?://[^/?#@ ]+/?$'')'
                - fieldPath: .proxy
                  message: must be http://HOST[:PORT], with no path; a user and a password go in proxySecret
                  rule: '!has(self.proxy) || self.proxy.matches(''^http://[^/?#@ ]+/?$'')'
                - fieldPath: .proxySecret
                  message: needs proxy to be set too
                  rule: '!has(self.proxySecret) || has(self.proxy)'
                - fieldPath: .anonymous
                  message: cannot be combined with credentialsSecret or requesterPays
                  rule: '!self.anonymous || !has(self.credentialsSecret) && !self.requesterPays'
                - fieldPath: .fips
                  message: chooses one of AWS's endpoints, so endpoint must be omitted
                  rule: '!self.fips || !has(self.endpoint)'
                - fieldPath: .dualStack
                  message: chooses one of AWS's endpoints, so endpoint must be omitted
                  rule: '!self.dualStack || !has(self.endpoint)'
                - fieldPath: .addressing
                  message: needs an endpoint with a host name, and not an IP address
                  rule: self.addressing != 'Host' || !has(self.endpoint) || !self.endpoint.matches('^https?://([[].*|[0-9.:]+/?)$')
              origins:
                description: |-
                  Buckets that live elsewhere: in another S3, in HDFS, in Azure or in Google Cloud Storage.
                  All others are at origin.
                items:
                  description: One bucket, and the store that holds it.
                  properties:
                    azure:
                      description: A container of Azure Blob Storage.
                      nullable: true
                      properties:
                        account:
                          description: The storage account.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be a storage account''s name: lower-case letters and digits'
                            rule: self.matches('^[a-z0-9]+$')
                        anonymous:
                          default: false
                          description: When true, the agents look for no credentials, as public containers allow.
                          type: boolean
                        caSecret:
                          description: A Secret whose ca.crt holds the authorities to trust, in place of the system's.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        container:
                          description: The container. Omit it if it has the bucket's name.
                          maxLength: 255
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be letters, digits, dots, dashes and underscores, and start with a letter or digit
                            rule: self.matches('^[A-Za-z0-9][-._A-Za-z0-9]*$')
                        credentialsSecret:
                          description: |-
                            A Secret with AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN. Omit it for workload
                            identity or the node's managed identity.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        endpoint:
                          description: The account's Blob endpoint. Omit it for https://ACCOUNT.blob.core.windows.net.
                          maxLength: 300
                          nullable: true
                          type: string
                        proxy:
                          description: A forward proxy, such as http://proxy.corp:3128. Omit it for none.
                          maxLength: 300
                          nullable: true
                          type: string
                        proxySecret:
                          description: A Secret with the username and password for the proxy.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                      required:
                      - account
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .endpoint
                        message: must be http://HOST[:PORT][/PATH] or https://HOST[:PORT][/PATH], with no query or user
                        rule: '!has(self.endpoint) || self.endpoint.matches(''^https?://[^/?#@ ]+(/[-._A-Za-z0-9]+)*/?$'')'
                      - fieldPath: .proxy
                        message: must be http://HOST[:PORT], with no path; a user and a password go in proxySecret
                        rule: '!has(self.proxy) || self.proxy.matches(''^http://[^/?#@ ]+/?$'')'
                      - fieldPath: .proxySecret
                        message: needs proxy to be set too
                        rule: '!has(self.proxySecret) || has(self.proxy)'
                      - fieldPath: .anonymous
                        message: cannot be combined with credentialsSecret
                        rule: '!self.anonymous || !has(self.credentialsSecret)'
                    bucket:
                      description: The name by which clients, grants and tables know the bucket.
                      maxLength: 255
                      type: string
                      x-kubernetes-validations:
                      - message: must be letters, digits, dots, dashes and underscores, and start with a letter or digit
                        rule: self.matches('^[A-Za-z0-9][-._A-Za-z0-9]*$')
                    gcs:
                      description: A bucket of Google Cloud Storage.
                      nullable: true
                      properties:
                        anonymous:
                          default: false
                          description: When true, the agents look for no credentials, as public buckets allow.
                          type: boolean
                        bucket:
                          description: Google's name for the bucket. Omit it if that is the same.
                          maxLength: 255
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be letters, digits, dots, dashes and underscores, and start with a letter or digit
                            rule: self.matches('^[A-Za-z0-9][-._A-Za-z0-9]*$')
                        caSecret:
                          description: A Secret whose ca.crt holds the authorities to trust, in place of the system's.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        credentialsSecret:
                          description: |-
                            A Secret with a service account's key, as key.json. Omit it for Workload Identity or the
                            node's service account.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        endpoint:
                          description: Omit it for https://storage.googleapis.com.
                          maxLength: 300
                          nullable: true
                          type: string
                        proxy:
                          description: A forward proxy, such as http://proxy.corp:3128. Omit it for none.
                          maxLength: 300
                          nullable: true
                          type: string
                        proxySecret:
                          description: A Secret with the username and password for the proxy.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .endpoint
                        message: must be http://HOST[:PORT][/PATH] or https://HOST[:PORT][/PATH], with no query or user
                        rule: '!has(self.endpoint) || self.endpoint.matches(''^https?://[^/?#@ ]+(/[-._A-Za-z0-9]+)*/?$'')'
                      - fieldPath: .proxy
                        message: must be http://HOST[:PORT], with no path; a user and a password go in proxySecret
                        rule: '!has(self.proxy) || self.proxy.matches(''^http://[^/?#@ ]+/?$'')'
                      - fieldPath: .proxySecret
                        message: needs proxy to be set too
                        rule: '!has(self.proxySecret) || has(self.proxy)'
                      - fieldPath: .anonymous
                        message: cannot be combined with credentialsSecret
                        rule: '!self.anonymous || !has(self.credentialsSecret)'
                    hdfs:
                      description: A directory of HDFS.
                      nullable: true
                      properties:
                        config:
                          additionalProperties:
                            type: string
                          description: Settings as hdfs-site.xml has them, such as dfs.client.use.datanode.hostname.
                          maxProperties: 64
                          type: object
                        kerberosSecret:
                          description: |-
                            A Secret with the entries keytab and krb5.conf. An entry principal chooses among the
                            keytab's, of which the first is the default. Omit it for a cluster without Kerberos.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        nameNodes:
                          description: HOST:PORT of the NameNode's RPC service. With high availability, list them all.
                          items:
                            maxLength: 259
                            type: string
                          maxItems: 8
                          minItems: 1
                          type: array
                          x-kubernetes-validations:
                          - message: each entry must be HOST:PORT, with no scheme
                            rule: self.all(n, n.matches('^[^/?#@ ]+:[0-9]{1,5}$'))
                        path:
                          default: /
                          description: The directory that is the bucket.
                          maxLength: 1000
                          type: string
                          x-kubernetes-validations:
                          - message: must be an absolute path, with no scheme, colon, // or ..
                            rule: self.matches('^(/[^/:]+)*/?$') && self != '' && !self.matches('/[.][.]?(/|$)')
                        user:
                          description: |-
                            The user that the agents act as. Unset it is datacache, or with Kerberos the principal's. A
                            principal must be allowed to impersonate any other.
                          maxLength: 255
                          minLength: 1
                          nullable: true
                          type: string
                      required:
                      - nameNodes
                      type: object
                    s3:
                      description: The S3 service that holds the data.
                      nullable: true
                      properties:
                        addressing:
                          default: Auto
                          description: |-
                            Where a request to the origin names its bucket: in the Path, or in the Host. Auto is the host
                            for AWS and for the stores that are known to insist on it, and the path for any other endpoint.
                          enum:
                          - Auto
                          - Path
                          - Host
                          type: string
                        anonymous:
                          default: false
                          description: When true, the agents sign nothing and look for no credentials, as public buckets allow.
                          type: boolean
                        bucket:
                          description: The store's name for the bucket. Omit it if that is the same.
                          maxLength: 255
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: must be letters, digits, dots, dashes and underscores, and start with a letter or digit
                            rule: self.matches('^[A-Za-z0-9][-._A-Za-z0-9]*$')
                        caSecret:
                          description: |-
                            A Secret whose ca.crt holds the authorities to trust for an HTTPS origin, in place of the
                            system's.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        credentialsSecret:
                          description: |-
                            A Secret with the AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the origin, and
                            AWS_SESSION_TOKEN if they are temporary. Omit it to use the AWS SDK's chain, which includes
                            IRSA and Pod Identity.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        dualStack:
                          default: false
                          description: When true, the agents use AWS's endpoints that also have IPv6 addresses.
                          type: boolean
                        endpoint:
                          description: The URL of an S3-compatible service, such as http://s3.storage:8333. Omit it for AWS S3.
                          maxLength: 300
                          nullable: true
                          type: string
                        fips:
                          default: false
                          description: When true, the agents use AWS's FIPS endpoints.
                          type: boolean
                        proxy:
                          description: |-
                            A forward proxy for the origin and for AWS STS, such as http://proxy.corp:3128. HTTPS goes
                            through it with CONNECT. Omit it for none.
                          maxLength: 300
                          nullable: true
                          type: string
                        proxySecret:
                          description: A Secret with the username and password for the proxy.
                          maxLength: 253
                          nullable: true
                          type: string
                          x-kubernetes-validations:
                          - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                            rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                        region:
                          default: us-east-1
                          description: |-
                            The region that requests to the origin are signed for. A bucket in another region is found
                            and remembered.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: must be a region name such as us-east-1
                            rule: self.matches('^[A-Za-z0-9_-]+$')
                        requesterPays:
                          default: false
                          description: When true, the origin's account agrees to pay for requests to requester-pays buckets.
                          type: boolean
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .endpoint
                        message: must be http://HOST[:PORT] or https://HOST[:PORT], with no path or user
                        rule: '!has(self.endpoint) || self.endpoint.matches(''^https?://[^/?#@ ]+/?$'')'
                      - fieldPath: .proxy
                        message: must be http://HOST[:PORT], with no path; a user and a password go in proxySecret
                        rule: '!has(self.proxy) || self.proxy.matches(''^http://[^/?#@ ]+/?$'')'
                      - fieldPath: .proxySecret
                        message: needs proxy to be set too
                        rule: '!has(self.proxySecret) || has(self.proxy)'
                      - fieldPath: .anonymous
                        message: cannot be combined with credentialsSecret or requesterPays
                        rule: '!self.anonymous || !has(self.credentialsSecret) && !self.requesterPays'
                      - fieldPath: .fips
                        message: chooses one of AWS's endpoints, so endpoint must be omitted
                        rule: '!self.fips || !has(self.endpoint)'
                      - fieldPath: .dualStack
                        message: chooses one of AWS's endpoints, so endpoint must be omitted
                        rule: '!self.dualStack || !has(self.endpoint)'
                      - fieldPath: .addressing
                        message: needs an endpoint with a host name, and not an IP address
                        rule: self.addressing != 'Host' || !has(self.endpoint) || !self.endpoint.matches('^https?://([[].*|[0-9.:]+/?)$')
                  required:
                  - bucket
                  type: object
                  x-kubernetes-validations:
                  - message: must have exactly one of s3, hdfs, azure and gcs
                    rule: '[has(self.s3), has(self.hdfs), has(self.azure), has(self.gcs)].filter(k, k).size() == 1'
                maxItems: 32
                type: array
                x-kubernetes-list-map-keys:
                - bucket
                x-kubernetes-list-type: map
              pageCache:
                default:
                  enabled: true
                  size: 20%
                description: The memory tier, for footers and hot ranges.
                properties:
                  enabled:
                    default: true
                    description: When false, nothing is cached in memory.
                    type: boolean
                  size:
                    default: 20%
                    description: |-
                      The most that each agent keeps in memory: a quantity, or a percentage of the agent's memory
                      limit.
                    maxLength: 32
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
                type: object
              prefetch:
                default:
                  enabled: true
                description: Spends some extra requests and bytes at the origin to make cold reads faster.
                properties:
                  enabled:
                    default: true
                    description: |-
                      When false, an agent fetches only the blocks that are read, and does not hedge slow
                      requests.
                    type: boolean
                type: object
              queryCache:
                default:
                  enabled: false
                  entryMaxBytes: 4Mi
                  entryMaxRows: 409600
                  size: 512Mi
                description: Read-only SQL on the tables, at ports 9002 (HTTP) and 5432 (PostgreSQL), which caches each file's partial aggregates.
                properties:
                  enabled:
                    default: false
                    description: |-
                      When true, each agent pod has a second container that answers queries. A change restarts the
                      pods.
                    type: boolean
                  entryMaxBytes:
                    default: 4Mi
                    description: |-
                      A query stores no more results once one file's is larger than this. With 0, none is ever
                      stored.
                    maxLength: 32
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
                  entryMaxRows:
                    default: 409600
                    description: The same for its rows.
                    format: int64
                    minimum: 0.0
                    type: integer
                  memoryLimit:
                    description: |-
                      That container's memory limit, of which it requests half. Unset, it is 2Gi, doubled until it
                      is four times the size.
                    maxLength: 32
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
                  size:
                    default: 512Mi
                    description: 'The memory for cached results on each node: at least 4Mi, and at most half of memoryLimit.'
                    maxLength: 32
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
                  spillLimit:
                    description: |-
                      The most that queries spill to the node's ephemeral storage. A percentage refers to
                      memoryLimit. Unset, it is four times that; with 0, nothing spills.
                    maxLength: 32
                    nullable: true
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 512Mi, 1.5Ti, 10G or 1073741824, or a percentage from 0% to 100%
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^([0-9]+|[0-9]+([.][0-9]+)?([KMGTPE]i|[kMGTPE]|[eE][0-9]+)|(100([.]0+)?|[0-9]{1,2}([.][0-9]+)?)%)$'')'
                type: object
              sharing:
                default:
                  enabled: true
                  previousOwnerFor: 10m
                  scope: Group
                description: 'Makes the agents one cache: each part of an object has an owner, which the others read it from.'
                properties:
                  enabled:
                    default: true
                    description: When false, each node caches for itself.
                    type: boolean
                  peerTimeout:
                    description: |-
                      How long a peer may be silent before it is avoided. Unset it is 1s, and it is kept from
                      500ms to 1m.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  previousOwnerFor:
                    default: 10m
                    description: For this long after the members change, an owner asks the previous one before the origin.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                      rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  scope:
                    default: Group
                    description: |-
                      Group shares blocks among all nodes. Zone shares them within each zone, so that no block's
                      bytes cross one, and each zone fetches its own.
                    enum:
                    - Group
                    - Zone
                    type: string
                type: object
              tables:
                description: Rules for the objects under a location. No two locations may overlap.
                items:
                  description: The objects under one location.
                  properties:
                    catalog:
                      description: The name of one of the catalogs, which then gives the location and the format.
                      maxLength: 63
                      nullable: true
                      type: string
                    format:
                      default: Parquet
                      description: How a table's files are laid out. Parquet and ORC are for any files in Hive-style partitions.
                      enum:
                      - Parquet
                      - Iceberg
                      - Delta
                      - Hudi
                      - Paimon
                      - ORC
                      type: string
                    identifier:
                      description: The table's name in that catalog, as NAMESPACE.TABLE.
                      maxLength: 1024
                      nullable: true
                      type: string
                    immutable:
                      default: false
                      description: |-
                        When true, an object is never revalidated. The data files of Iceberg and Delta tables never
                        are.
                      type: boolean
                    location:
                      description: The table's root, such as s3://lake/customer/.
                      maxLength: 400
                      type: string
                      x-kubernetes-validations:
                      - message: must be s3://BUCKET/ or s3://BUCKET/PREFIX/, of at most 400 characters
                        rule: self.matches('^s3[an]?://[A-Za-z0-9][^*]*$')
                    name:
                      description: Names the table in queries, status and explanations.
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: must be at most 63 letters, digits, dots, dashes and underscores
                        rule: self.matches('^[-._A-Za-z0-9]+$')
                    populate:
                      default: Auto
                      description: |-
                        Whether misses and writes are cached. Auto caches them, but treats a full scan as Disposable.
                        Always does not. Disposable caches them in the disposable queue. Of a client's, a table's and a
                        request's setting, Never wins over Disposable, that over Always, and that over Auto.
                      enum:
                      - Auto
                      - Always
                      - Disposable
                      - Never
                      type: string
                    ttl:
                      description: Cached data stays in the TTL queue until this long after it was written. Omit it for none.
                      maxLength: 32
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration such as 0s, 500ms, 90s, 1h30m or 365d
                        rule: self.matches('^([0-9]{1,9}(ms|s|m|h|d))+$')
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: must have either location, or catalog and identifier
                    rule: has(self.location) != has(self.catalog) && has(self.catalog) == has(self.identifier)
                maxItems: 100
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
                x-kubernetes-validations:
                - message: each location must not lie in or around another table's
                  rule: self.all(a, !has(a.location) || self.exists_one(b, has(b.location) && a.location.startsWith(b.location) && (b.location.charAt(size(b.location) - 1) == '/' || a.location.charAt(size(b.location)) in ['', '/'])))
              tls:
                description: Serves HTTPS on every port. Omit it for plain HTTP.
                nullable: true
                properties:
                  secret:
                    description: |-
                      A Secret with tls.crt and tls.key, for the name CACHE.NAMESPACE.svc. A new certificate takes
                      effect at once.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: 'must be the name of a Secret: lower-case letters, digits, dashes and dots'
                      rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                required:
                - secret
                type: object
            required:
            - clients
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw.
            nullable: true
            properties:
              agents:
                default:
                  desired: 0
                  ready: 0
                description: The number of agent pods.
                properties:
                  desired:
                    default: 0
                    description: Nodes that should run an agent.
                    format: int32
                    type: integer
                  lost:
                    description: Nodes that have an agent and have stopped reporting. They soon leave desired.
                    format: int32
                    nullable: true
                    type: integer
                  ready:
                    default: 0
                    description: Nodes whose agent is ready.
                    format: int32
                    type: integer
                type: object
              catalogs:
                description: One for each entry of spec.catalogs.
                items:
                  description: How one entry of spec.catalogs stands.
                  properties:
                    conditions:
                      description: |-
                        Available, which is true while every agent that reports can use the catalog, and finds the
                        spec's tables in it.
                      items:
                        description: Condition contains details for one aspect of the current state of this API Resource.
                        properties:
                          lastTransitionTime:
                            description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                            format: date-time
                            type: string
                          message:
                            description: message is a human readable message indicating details about the transition. This may be an empty string.
                            type: string
                          observedGeneration:
                            description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                            format: int64
                            type: integer
                          reason:
                            description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                            type: string
                          status:
                            description: status of the condition, one of True, False, Unknown.
                            type: string
                          type:
                            description: type of condition in CamelCase or in foo.example.com/CamelCase.
                            type: string
                        required:
                        - lastTransitionTime
                        - message
                        - reason
                        - status
                        - type
                        type: object
                      type: array
                      x-kubernetes-list-map-keys:
                      - type
                      x-kubernetes-list-type: map
                    name:
                      default: ''
                      description: The entry's name.
                      type: string
                  type: object
                type: array
              conditions:
                description: Ready, Reconciling, Stalled and Degraded. Each message says what to fix.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              endpoint:
                description: The S3 endpoint to give to engines.
                nullable: true
                type: string
              hotspots:
                description: At most 20 tables, those read most in the last day first.
                items:
                  description: The reads of one table.
                  properties:
                    bytesPerDay:
                      default: 0
                      description: Their bytes in the last 24 hours.
                      format: int64
                      type: integer
                    bytesRead:
                      default: 0
                      description: Their bytes in the last 7 days.
                      format: int64
                      type: integer
                    days:
                      description: The reads of each of the last 7 days that had any, oldest first.
                      items:
                        description: The reads of one table on one day.
                        properties:
                          bytes:
                            default: 0
                            description: Their bytes.
                            format: int64
                            type: integer
                          date:
                            default: ''
                            description: The day in UTC, as YYYY-MM-DD.
                            type: string
                          reads:
                            default: 0
                            description: GetObject requests.
                            format: int64
                            type: integer
                        type: object
                      type: array
                    lastAccessTime:
                      description: When it was last read.
                      format: date-time
                      nullable: true
                      type: string
                    readsPerDay:
                      default: 0
                      description: GetObject requests in the last 24 hours.
                      format: int64
                      type: integer
                    readsPerWeek:
                      default: 0
                      description: The same in the last 7 days.
                      format: int64
                      type: integer
                    table:
                      default: ''
                      description: Its name in spec.tables, or else its location.
                      type: string
                    topClients:
                      description: The three clients that read it most.
                      items:
                        type: string
                      type: array
                    topPartition:
                      default: ''
                      description: The partition that is read most, if it has partitions.
                      type: string
                  type: object
                type: array
              nodes:
                description: At most 20 nodes, those that need attention first.
                items:
                  description: One node's agent.
                  properties:
                    lastCapacityChange:
                      description: A change in what the block cache may take on one disk.
                      nullable: true
                      properties:
                        fromBytes:
                          default: 0
                          description: The capacity before.
                          format: int64
                          type: integer
                        path:
                          default: ''
                          description: The disk's path.
                          type: string
                        reason:
                          default: ''
                          description: Started, Configured, HighUsage, LowUsage, FileSystemResized, BelowMinSize or Inodes.
                          type: string
                        time:
                          description: When it happened.
                          format: date-time
                          nullable: true
                          type: string
                        toBytes:
                          default: 0
                          description: The capacity since.
                          format: int64
                          type: integer
                      type: object
                    message:
                      description: What is wrong here, if anything.
                      nullable: true
                      type: string
                    name:
                      default: ''
                      description: The node's name.
                      type: string
                    ready:
                      default: false
                      description: Whether the agent pod is ready.
                      type: boolean
                    usage:
                      default:
                        capacityBytes: 0
                        hitPercent: 0.0
                        originBytes: 0
                        pageCacheBytes: 0
                        usedBytes: 0
                      description: How much is cached, and how well it serves.
                      properties:
                        capacityBytes:
                          default: 0
                          description: What the block cache may take on disk.
                          format: int64
                          type: integer
                        estimatedHitPercent:
                          description: The hit percentage that recent reads would have had in caches of other sizes.
                          nullable: true
                          properties:
                            current:
                              default: 0.0
                              description: At the capacity. Compare the others with this.
                              format: double
                              type: number
                            fourTimes:
                              default: 0.0
                              description: At four times the capacity.
                              format: double
                              type: number
                            half:
                              default: 0.0
                              description: At half of the capacity.
                              format: double
                              type: number
                            twice:
                              default: 0.0
                              description: At twice the capacity.
                              format: double
                              type: number
                          type: object
                        hitPercent:
                          default: 0.0
                          description: The share of object bytes that were served from the cache, since the agents started.
                          format: double
                          type: number
                        originBytes:
                          default: 0
                          description: Object bytes read from the origin, since the agents started.
                          format: int64
                          type: integer
                        pageCacheBytes:
                          default: 0
                          description: What the page cache takes in memory.
                          format: int64
                          type: integer
                        prefetch:
                          description: The blocks that were fetched before any read asked for them, since the agents started.
                          nullable: true
                          properties:
                            fetchedBytes:
                              default: 0
                              description: Their size.
                              format: int64
                              type: integer
                            usedBytes:
                              default: 0
                              description: The size of those that were then read.
                              format: int64
                              type: integer
                            usedPercent:
                              default: 0.0
                              description: The share that was read.
                              format: double
                              type: number
                          type: object
                        queryCache:
                          description: What the query cache holds, where it is enabled.
                          nullable: true
                          properties:
                            capacityBytes:
                              default: 0
                              description: The memory that results may take.
                              format: int64
                              type: integer
                            hitPercent:
                              default: 0.0
                              description: The share of those that was found.
                              format: double
                              type: number
                            lookups:
                              default: 0
                              description: Files whose result was looked for, since the pods started.
                              format: int64
                              type: integer
                            usedBytes:
                              default: 0
                              description: The memory that they take.
                              format: int64
                              type: integer
                          type: object
                        queues:
                          additionalProperties:
                            description: What one queue holds.
                            properties:
                              blocks:
                                default: 0
                                description: The number of its blocks.
                                format: int64
                                type: integer
                              usedBytes:
                                default: 0
                                description: What its blocks take.
                                format: int64
                                type: integer
                            type: object
                          description: 'What each queue holds: ttl, normal, index and disposable. Without a disk they are in memory.'
                          type: object
                        usedBytes:
                          default: 0
                          description: What the block cache takes on disk.
                          format: int64
                          type: integer
                      type: object
                  type: object
                type: array
              observedGeneration:
                default: -1
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              origins:
                description: One for each entry of spec.origins.
                items:
                  description: How one entry of spec.origins stands.
                  properties:
                    bucket:
                      default: ''
                      description: The entry's bucket.
                      type: string
                    conditions:
                      description: Available, which is true while every agent that reports can use the origin.
                      items:
                        description: Condition contains details for one aspect of the current state of this API Resource.
                        properties:
                          lastTransitionTime:
                            description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                            format: date-time
                            type: string
                          message:
                            description: message is a human readable message indicating details about the transition. This may be an empty string.
                            type: string
                          observedGeneration:
                            description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                            format: int64
                            type: integer
                          reason:
                            description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                            type: string
                          status:
                            description: status of the condition, one of True, False, Unknown.
                            type: string
                          type:
                            description: type of condition in CamelCase or in foo.example.com/CamelCase.
                            type: string
                        required:
                        - lastTransitionTime
                        - message
                        - reason
                        - status
                        - type
                        type: object
                      type: array
                      x-kubernetes-list-map-keys:
                      - type
                      x-kubernetes-list-type: map
                    kind:
                      default: ''
                      description: s3, hdfs, azure or gcs.
                      type: string
                  type: object
                type: array
              routing:
                description: |-
                  How the Service chooses an agent. PreferSameNode and LocalWithFallback choose the one on the
                  client's node while it is ready, PreferClose one in its zone, and Cluster any.
                nullable: true
                type: string
              usage:
                default:
                  capacityBytes: 0
                  hitPercent: 0.0
                  originBytes: 0
                  pageCacheBytes: 0
                  usedBytes: 0
                description: How much is cached, and how well it serves.
                properties:
                  capacityBytes:
                    default: 0
                    description: What the block cache may take on disk.
                    format: int64
                    type: integer
                  estimatedHitPercent:
                    description: The hit percentage that recent reads would have had in caches of other sizes.
                    nullable: true
                    properties:
                      current:
                        default: 0.0
                        description: At the capacity. Compare the others with this.
                        format: double
                        type: number
                      fourTimes:
                        default: 0.0
                        description: At four times the capacity.
                        format: double
                        type: number
                      half:
                        default: 0.0
                        description: At half of the capacity.
                        format: double
                        type: number
                      twice:
                        default: 0.0
                        description: At twice the capacity.
                        format: double
                        type: number
                    type: object
                  hitPercent:
                    default: 0.0
                    description: The share of object bytes that were served from the cache, since the agents started.
                    format: double
                    type: number
                  originBytes:
                    default: 0
                    description: Object bytes read from the origin, since the agents started.
                    format: int64
                    type: integer
                  pageCacheBytes:
                    default: 0
                    description: What the page cache takes in memory.
                    format: int64
                    type: integer
                  prefetch:
                    description: The blocks that were fetched before any read asked for them, since the agents started.
                    nullable: true
                    properties:
                      fetchedBytes:
                        default: 0
                        description: Their size.
                        format: int64
                        type: integer
                      usedBytes:
                        default: 0
                        description: The size of those that were then read.
                        format: int64
                        type: integer
                      usedPercent:
                        default: 0.0
                        description: The share that was read.
                        format: double
                        type: number
                    type: object
                  queryCache:
                    description: What the query cache holds, where it is enabled.
                    nullable: true
                    properties:
                      capacityBytes:
                        default: 0
                        description: The memory that results may take.
                        format: int64
                        type: integer
                      hitPercent:
                        default: 0.0
                        description: The share of those that was found.
                        format: double
                        type: number
                      lookups:
                        default: 0
                        description: Files whose result was looked for, since the pods started.
                        format: int64
                        type: integer
                      usedBytes:
                        default: 0
                        description: The memory that they take.
                        format: int64
                        type: integer
                    type: object
                  queues:
                    additionalProperties:
                      description: What one queue holds.
                      properties:
                        blocks:
                          default: 0
                          description: The number of its blocks.
                          format: int64
                          type: integer
                        usedBytes:
                          default: 0
                          description: What its blocks take.
                          format: int64
                          type: integer
                      type: object
                    description: 'What each queue holds: ttl, normal, index and disposable. Without a disk they are in memory.'
                    type: object
                  usedBytes:
                    default: 0
                    description: What the block cache takes on disk.
                    format: int64
                    type: integer
                type: object
            type: object
        required:
        - spec
        title: DataCache
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be at most 63 lower-case letters, digits and dashes, and start with a letter, because it names a Service
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
