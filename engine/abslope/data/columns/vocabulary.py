"""Words, without case or accents, by which labels are told from people's names."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


NAMES = _words("""
    aaron abdul abdullah abebe abigail ada adam adams adebayo adele adeyemi adrien afonso agnes agnieszka
    ahmad ahmed aisha akira alain alan albert alberto alejandro alessandro alex alexander alexandra
    alexandre alexis alfred ali alice alicia alison allen almeida alonso alvarez amanda amara amber amelie
    amina amir amy ana anand anderson andre andrea andreas andrew andrzej angela anita anja ann anna anne
    annie ansari anthony antoine antoinette antonia antonio arjun arnaud arthur ashley astrid audrey aurelie
    axel ayse aziz bailey baker bakker banerjee barbara barbier barbosa barnes barry bauer beatrice becker
    begum bell bello ben benali benjamin bennett benoit bernard bernd bernier bertrand beth betty bianchi
    billy birgit bjorn blanchard blanco boateng bob bonnet boris boyer braun brenda brian brigitte brooks
    brown bruce brun bruno byrne camille campbell cardoso carl carla carlos carmen carol caroline carter
    carvalho castillo castro catherine cecile cedric celine chan chang chantal charles charlie charlotte
    chen cheryl chevalier chiara chinedu chloe choi chowdhury chris christian christina christine christophe
    christopher chukwu claire clara clark clarke clarkson claude claudia clement cohen colette colin collins
    colombo connor conti cook cooper costa cox craig cruz cynthia damien dan daniel daniela danielle das
    dave david davies davis deborah deepak delgado demir denis dennis desai diallo diana diane diaz didier
    diego dieter dijkstra dirk dlamini dmitri docteur doe dolores dominguez dominique donald donna doris
    dorothy douglas doyle dr dubois dufour dumas dumont dupont durand duval dylan edith eduardo edward
    edwards edwin elaine eleanor elena elisabeth elise elizabeth ella ellen elodie emeka emilie emily emma
    emmanuel enrique eric erik erin esposito esther ethan etienne eugene eva evans eve evelyn eze fabien
    fabio fabrice farah farid fatima fatma faure federico felix fernanda fernandez fernando ferrari ferreira
    fiona fischer fisher florence flores fontaine foster fournier francesca francesco francis francisco
    franck francois francoise frank franz fred frederic friedrich fuchs gabriel gallagher gallo garcia
    gareth garnier gary gauthier gautier genevieve geoffrey george georges georgia gerard gerhard gilles
    giorgio giovanni girard giulia giuseppe gloria gomes gomez gonzalez gordon grace graham gray greco greg
    gregory gruber guerin guillaume gunther gupta gutierrez haddad hall hamid hamza hannah hans hansen
    harold harris harry hasan hassan heather heike heinz helen helene helga helmut henri henrik henry
    hernandez hernando herve hill hiroshi hofer hoffmann holmes horst horvath hossain howard huang huber
    hughes hugo hussain hussein ian ibrahim igor imran ines ingrid iqbal irene isaac isabel isabella
    isabelle ismail ito ivan ivanov iyer jack jackson jacob jacqueline jacques jaime james jan jane janet
    jansen jason javed javier jean jeanne jeffrey jenkins jennifer jenny jens jensen jeremy jerome jerry
    jessica jill jim jimenez joachim joan joanna joanne joao joe joel johann johannes john johnson jonas
    jonathan jones jordan jorge jose josef joseph joshua joyce juan judith jules julia julie julien juliette
    jurgen justin kamal kang kapoor karen karim karin karl katarzyna kate katherine kathleen kathryn katie
    katrin kaur kaya keith keller kelly ken kennedy kenneth kevin khalid khalil khan kim kimberly king klaus
    klein kobayashi koch kofi kone kovacs kowalski kraus krause krishna krzysztof kumar kurt kwame kyle
    lacroix lakshmi lambert lang lange larry lars larsen laura lauren laurence laurent lawrence lea leclerc
    lee lefebvre lefevre legrand leila lemaire lemoine leo leon leonardo leroy lewis li liam lily lin linda
    linh lisa liu loic lopez lorenzo lorraine louis louise luc luca lucas lucia lucie lucy luis lukas luke
    lydia madame madeleine mahmoud maier malik mamadou mancini manfred manon mansour manuel marc marcel
    marchand marco marcus marek margaret margarita margot maria mariam marie marino mario marion mark markus
    marta martha martin martine martinez martins mary mason masson mathieu mathilde matt matteo matthew
    matthias maurice max maxime mayer megan mehdi mehmet mehta mei meier melanie melissa mendes mensah
    mercedes mercier meunier meyer mia michael michal michel michelle miguel mike mikhail miller miss
    mitchell mlle mme mohamed mohammad mohammed molina monika monique monsieur moore moreau morel moreno
    moretti morgan morin morris mr mrs ms muhammad mukherjee muller munoz murphy murray mustafa mwangi myers
    nadia nagy nair nakamura nancy naomi nasser natalie natasha nathalie nathan navarro ndiaye neil nelson
    neumann ngozi nguyen nicholas nick nicolas nicole nikolai nina noah nora norman novak nunes obrien
    oconnor odile okafor okeke okonkwo okoro olga oliveira oliver olivia olivier olsen omar ortiz osei owusu
    ozturk pablo pamela paolo parker pascal patel patricia patrick paul paula pauline pavel pedro pereira
    perez perrin peter peterson petit petra petrov pham philip philippe phillips pierre pilar pinto piotr
    pooja popov powell pr price priya prof quentin qureshi rachel rafael rahman rahul raj rajesh ralph
    ramirez ramos rao raphael rashid ravi raymond rebecca reddy reed remi renate rene reyes reynolds ribeiro
    ricardo ricci richard richardson richter rita rivera riviere rizzo robert roberto roberts robin robinson
    rodrigues rodriguez roger rogers roland romain romano romero ronald rosa ross rossi rousseau roussel
    roux roy ruiz russell russo ruth ryan sabine saeed sahin salah saleh sally sam samantha samir samuel
    sanchez sanders sandra sandrine sanjay santiago santos sara sarah sato schafer schmid schmidt schmitt
    schmitz schneider schroder schulz schulze schwarz scott sean sebastien serge sergei sergio shah sharma
    sharon shirley siddiqui silva silvia simon singh siobhan smit smith soares sofia sophia sophie sousa
    souza stanley stefan stefano stella stephane stephanie stephen steve steven stewart stuart sue sullivan
    sunil susan susanne suzanne suzuki sven svetlana sylvain sylvie szabo takahashi tanaka tariq tatiana
    taylor teresa terry thabo theo theresa thibault thierry thomas thompson tim timothy tina tom tomasz tony
    torres tracy tran traore turner tyler ursula usman uwe valerie vanessa vargas vazquez vera verma
    veronique victor victoria vijay vincent virginie visser vladimir vogel vries wagner walker walsh walter
    wang watanabe watson wayne weber wei wendy werner william williams wilson wimmer wolfgang wong wood
    wozniak wright wu xavier yamamoto yang yann yasmine yildiz yilmaz yoshida young youssef yuki yusuf yves
    yvonne zachary zhang zhao zhou zimmermann zoe
""")
"""Common given names, surnames and forms of address."""

ORDINARY = _words("""
    abdomen abdominal abnormal accident accidents acid active acute admission admitted adult african
    agression aigu air airway alcohol alert alive ambulance american anaesthesia and anesthesia animal ankle
    anterior april arm arme armes arrest arret art arterial artery asian assault assisted at attack august
    autre autres avec avp back balle bar bas basic bay bed bicycle bike bilateral bite black blanche blast
    bleed bleeding bloc block blood blue blunt body bone bowel brain breast breathing brulure burn burns bus
    by bypass cancer car cardiac cardiology care caribbean category caucasian cell cells central cervical
    chest child choc chute class closed cold college collision coma combined complete compound concussion
    control contusion coronary cranien crash critical crush current cut cycle cyclist daily damage day dead
    death december dechocage deep degree department deux device diabetes direct discharge disease disorder
    divorced domicile dose driver droit droite drowning drug dry ear early east eastern elective electrical
    eleve emergency employed en european explosion external extremity eye face facial facility faible
    failure fall family fast february female femur ferme feu fire firearm first fixed flame fluid foot for
    foreign former fracture fresh from frozen full gas gauche general good grade grave green ground group
    groupe gun gunshot haemorrhage hand hanging harm haut hauteur hawaiian head health heart heavy height
    helicopter hemorrhage high hip hispanic home hot house hypertension impact in independent indian
    industrial infarction infection inhalation injury inpatient insurance insured intensive internal
    intubated invasive island islander isolated january joint july june kidney knee knife known lab late
    lateral latino left leg leger level lieu life light limb line liver living lobe local long loss low
    lower lung machine major male managed march married mask massive may mechanical medicaid medical
    medicare medicine medium membre mid middle mild minor mixed moderate modere morning moto motor motorbike
    motorcycle mouth multiple muscle nasal native neck negative nerve never new night niveau no non none
    normal north northern not november nursing occupant october of old on open operating operative or oral
    organ orthopaedic orthopedic other out outpatient oxygen pacific packed pain pan par partial passenger
    pay pedestrian pelvic pelvis penetrating peripheral physical pieton placebo plaie plasma plus police
    pompiers poor positive post posterior pre pressure primary private pub public publique pulmonary rail
    rapid rate reanimation red regional rehab rehabilitation renal repair respiratory response resus retired
    rhythm rib right risk road room roues route routine rural saline salle samu sang sans scene school sea
    second secondary self sepsis september septic service severe shock short shot shoulder single sinus
    skilled skin skull small smoker smur soft soins south southern spinal spine sport sports stab stable
    stade stage stairs standard state stroke struck support sur surgery surgical syndrome system team term
    tertiary test the theater theatre therapy thermal third thoracic thorax time tissue to toe top total
    traffic transfer transport trauma traumatic travail treatment truck tube type unit unstable upper urban
    urgence urgences urgent usual vascular vehicle velo venous ventilation very violence voie voiture walk
    walking war ward warm water weapon weekend west western wheel white whole with without work wound yellow
""")
"""What the levels of a registry's categories are made of, in English and French."""

ALSO_SURNAMES = _words("""
    april black blanche child day east good green head long march may north short small south ward west white
""")
"""Ordinary words that are taken for surnames when they follow a given name."""

HONORIFICS = _words("docteur dr frau herr madame miss mlle mme monsieur mr mrs prof")

PLACES = _words("""
    center centre ch chu city clinic clinique county hopital hospital infirmary medical memorial royal saint
    sainte st university ward
""")
"""Beside one of these, a name is that of a place."""

NARRATIVE = _words("""
    arrived avait been brought called complained complains crushed daughter denies elle epouse etait father
    fell found had has he her him his husband il jumped kicked mari mother neighbor neighbour pt retrouve
    retrouvee sa said says ses she slipped states their they told tripped was were wife
""")
"""Words that occur in narrative text and not in labels."""
